// Package e2e tests the built hmeter binary as its users meet it, each test on a
// fresh machine in the lab. It has only tests.
package e2e
