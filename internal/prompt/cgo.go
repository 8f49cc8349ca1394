package prompt

// #cgo CFLAGS: -Wall -Wextra
import "C"
