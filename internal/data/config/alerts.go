package config

import (
	"errors"
	"net/url"
	"strings"
)

// Alerts says where warnings go.
type Alerts struct {
	// Desktop turns the owner's desktop notifications off, if it is false.
	Desktop *bool `toml:"desktop"`
	// Webhook is a URL that gets each warning as JSON. It may hold a secret.
	Webhook string `toml:"webhook"`
}

func (a *Alerts) check() error {
	a.Webhook = strings.TrimSpace(a.Webhook)
	if a.Webhook == "" {
		return nil
	}
	if u, err := url.Parse(a.Webhook); err != nil || u.Host == "" || u.Scheme != "https" && u.Scheme != "http" {
		return errors.New("[alerts]: the webhook must be a URL that starts with https:// or http://")
	}
	return nil
}
