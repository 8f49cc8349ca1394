package budget

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"time"

	"github.com/hmeter/hmeter/store"
)

// An Outbox holds the alerts that have not yet been delivered in one way. It is kept
// in the store's settings, and so outlasts the daemon.
type Outbox string

// Every alert goes into both.
const (
	Desktop Outbox = "desktop"
	Webhook Outbox = "webhook"
)

const unsentPrefix = "unsent/"

func (o Outbox) key(id string) string { return unsentPrefix + string(o) + "/" + id }

// raise puts the alert into the outboxes, and in the same transaction changes the
// note under key from was to note. It returns nil if another daemon was first.
func (a Alert) raise(w *store.Writer, key, was, note string) (*Alert, error) {
	a.Time = time.Now().UTC()
	a.ID = store.NewID(a.Time)
	value, err := json.Marshal(a)
	if err != nil {
		return nil, err
	}
	done, err := w.SetIf(key, was, map[string]string{key: note, Desktop.key(a.ID): string(value), Webhook.key(a.ID): string(value)})
	if !done {
		return nil, err
	}
	return &a, nil
}

// Unsent returns the alerts that wait, oldest first.
func (o Outbox) Unsent(ctx context.Context, r *store.Reader) (alerts []Alert, err error) {
	values, err := r.Settings(ctx, o.key(""))
	for value := range maps.Values(values) {
		var a Alert
		if json.Unmarshal([]byte(value), &a) == nil {
			alerts = append(alerts, a)
		}
	}
	slices.SortFunc(alerts, func(a, b Alert) int { return a.Time.Compare(b.Time) })
	return alerts, err
}

// Remove takes an alert out.
func (o Outbox) Remove(w *store.Writer, a Alert) error { return w.Set(o.key(a.ID), "") }
