package tty

import (
	"fmt"
	"strings"
)

// SomeOf joins the first few of a list, and counts the rest.
func SomeOf(list []string) string {
	const most = 5
	if len(list) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(list[:most], ", "), len(list)-most)
	}
	return strings.Join(list, ", ")
}
