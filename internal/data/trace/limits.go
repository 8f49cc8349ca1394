package trace

import (
	"errors"
	"fmt"
)

// The limits of an import. docs/inspect.md states them.
const (
	// maxEntrySize bounds a line, a row or an entry, which is all of a file that is in memory at once.
	maxEntrySize = 64 << 20
	// maxSkip bounds the search for the end of a longer one, or of a part outside any.
	maxSkip = 1 << 30
	// maxDepth is that of encoding/json.
	maxDepth = 10_000
	// maxUnpacked bounds a compressed body. No recording keeps more.
	maxUnpacked = 32 << 20
	// maxHeadSize bounds a request's method, URL and headers, and a response's headers.
	maxHeadSize = 256 << 10
	// maxSeparators bounds the cells of a row, each of which costs far more than its byte.
	maxSeparators = 1 << 16
	// maxRecordSize bounds a record, and maxRecordText the same with every character escaped.
	maxRecordSize = 64 << 10
	maxRecordText = 8 * maxRecordSize
)

var (
	errTooLong     = fmt.Errorf("it is longer than %d MB", maxEntrySize>>20)
	errEndless     = fmt.Errorf("a part of it is longer than %d GB, so the rest is unread", maxSkip>>30)
	errTooDeep     = fmt.Errorf("it is nested more than %d deep", maxDepth)
	errUnpacked    = fmt.Errorf("a body unpacks to more than %d MB", maxUnpacked>>20)
	errLargeHead   = fmt.Errorf("its URL and headers are larger than %d KB", maxHeadSize>>10)
	errTooWide     = fmt.Errorf("it has more than %d separators", maxSeparators)
	errLargeRecord = fmt.Errorf("its record is larger than %d KB", maxRecordSize>>10)
	errLargeBatch  = errors.New("the batch is larger than `hmeter import` sends; use the daemon's own version of it")
)
