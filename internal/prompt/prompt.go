// Package prompt answers `hmeter statusline` from the daemon, as soon as the program
// starts. Importing it is enough.
//
// Half of that command's time would go into setting up packages that it never uses.
// Go sets a package up once its imports are, so this one has next to none, and
// does its work then. It sends nothing but the route: the daemon reads the flags, the
// variables and the folder off the process. If there is no whole answer at once,
// the program goes on, and the command reads the database itself.
package prompt

import (
	"os"
	"syscall"

	"github.com/hmeter/hmeter/internal/paths/places"
)

// Command is the first argument that this package answers, and its route.
const Command = "statusline"

// patience is how long a frozen daemon can hold up each step, in microseconds.
const patience = 100_000

func init() {
	if len(os.Args) < 2 || os.Args[1] != Command {
		return
	}
	if line := ask(dataDir(os.Args[2:]) + "/" + places.Socket); line != nil {
		_, _ = os.Stdout.Write(line) // a prompt has no use for an error
		os.Exit(0)
	}
}

func dataDir(args []string) string {
	const flag = "--data-dir"
	dir := places.Data()
	for i, arg := range args {
		if arg == flag && i+1 < len(args) {
			dir = args[i+1]
		} else if len(arg) > len(flag) && arg[:len(flag)+1] == flag+"=" {
			dir = arg[len(flag)+1:]
		}
	}
	return dir
}

// ask returns the daemon's line, or nil.
func ask(socket string) []byte {
	fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err != nil {
		return nil
	}
	defer syscall.Close(fd)
	limit := syscall.Timeval{Usec: patience}
	if syscall.SetsockoptTimeval(fd, syscall.SOL_SOCKET, syscall.SO_SNDTIMEO, &limit) != nil ||
		syscall.SetsockoptTimeval(fd, syscall.SOL_SOCKET, syscall.SO_RCVTIMEO, &limit) != nil ||
		syscall.Connect(fd, &syscall.SockaddrUnix{Name: socket}) != nil {
		return nil
	}
	if _, err := syscall.Write(fd, []byte("GET /"+Command+" HTTP/1.0\r\n\r\n")); err != nil {
		return nil
	}
	var response [2048]byte
	for size := 0; size < len(response); {
		n, err := syscall.Read(fd, response[size:])
		if err == syscall.EINTR {
			continue
		} else if n <= 0 {
			break
		}
		size += n
		if line := lineOf(response[:size]); line != nil {
			return line
		}
	}
	return nil
}

// lineOf returns the body of a good response, once all of its one line is there.
func lineOf(response []byte) []byte {
	const good, gap = "HTTP/1.0 200 ", "\r\n\r\n"
	if len(response) < len(good) || string(response[:len(good)]) != good || response[len(response)-1] != '\n' {
		return nil
	}
	for end := len(good) + len(gap); end < len(response); end++ {
		if string(response[end-len(gap):end]) == gap {
			return response[end:]
		}
	}
	return nil
}
