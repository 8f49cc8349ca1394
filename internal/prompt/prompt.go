// Package prompt answers `hmeter statusline` from the daemon, before Go's runtime
// has started. Importing it is enough.
//
// A prompt waits for that command, and most of its time would go into starting the
// runtime and packages that it never uses. So a constructor in prompt.c asks first.
// It sends nothing but the route: the daemon reads the flags, the variables and the
// folder off the process. If there is no whole answer at once, the program starts as
// usual, and the command reads the database itself.
package prompt

// Command is the first argument that this package answers, and its route.
const Command = "statusline"
