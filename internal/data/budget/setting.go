package budget

import (
	"encoding/json"
	"errors"
	"strings"

	"github.com/hmeter/hmeter/store"
)

// FromSetting returns the budget that a setting holds, or nil if it holds something else.
func FromSetting(s store.Setting) (*Budget, error) {
	if !strings.HasPrefix(s.Key, keyPrefix) {
		return nil, nil
	}
	var b Budget
	if err := json.Unmarshal([]byte(s.Value), &b); err != nil {
		return nil, err
	}
	if err := b.check(); err != nil {
		return nil, err
	}
	if b.key() != s.Key {
		return nil, errors.New("a budget is stored under the name of another")
	}
	return &b, nil
}

// IsWarned reports whether a setting only notes that a warning was raised.
func IsWarned(s store.Setting) bool { return strings.HasPrefix(s.Key, warnedPrefix) }

// IsUnsent reports whether a setting is an alert in an [Outbox].
func IsUnsent(s store.Setting) bool { return strings.HasPrefix(s.Key, unsentPrefix) }
