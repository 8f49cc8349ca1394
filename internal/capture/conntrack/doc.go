// Package conntrack reads and edits Linux's table of tracked TCP connections, which
// holds what NAT has made of each.
package conntrack
