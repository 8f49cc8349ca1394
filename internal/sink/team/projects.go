package team

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/sink"
	"github.com/hmeter/hmeter/store"
)

// projectNames gives a repository one project on all machines, whatever folder
// each has cloned it into. A project that someone named keeps its name.
type projectNames struct {
	file     string // where attribution keeps the names that it gave repositories
	size     int64
	byFolder map[localName]bool
	remotes  map[string]string // by local name
	byRemote map[string]string // of the current transaction
}

type localName struct {
	Name   string `json:"name"`
	Remote string `json:"remote"`
}

func newProjectNames(p paths.Paths) projectNames {
	return projectNames{file: p.Repositories(), byFolder: map[localName]bool{}, remotes: map[string]string{}}
}

// refresh resets the cache for a new transaction, and rereads the file if it has changed.
func (n *projectNames) refresh() error {
	n.byRemote = map[string]string{}
	info, err := os.Stat(n.file)
	if errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == n.size {
		return nil
	}
	data, err := os.ReadFile(n.file)
	for line := range bytes.Lines(data) {
		if l := (localName{}); json.Unmarshal(line, &l) == nil {
			n.byFolder[l], n.remotes[l.Name] = true, l.Remote
		}
	}
	n.size = int64(len(data))
	return err
}

// of returns the team's name for a record's project.
func (n *projectNames) of(ctx context.Context, tx pgx.Tx, r *store.Record) (string, error) {
	if r.Remote == "" || !n.byFolder[localName{r.Project, r.Remote}] {
		return r.Project, nil
	}
	if name, ok := n.byRemote[r.Remote]; ok {
		return name, nil
	}
	// The first repository to arrive gets the short name: "api", then "acme/api".
	remote := sink.Text(r.Remote)
	parts := strings.Split(remote, "/")
	for i := len(parts) - 1; ; i-- {
		var name string
		err := tx.QueryRow(ctx, `SELECT project FROM hmeter.repositories WHERE remote = $1`, strings.ToLower(remote)).Scan(&name)
		switch {
		case err == nil:
			n.byRemote[r.Remote] = name
			return name, nil
		case !errors.Is(err, pgx.ErrNoRows) || i < -1:
			return "", fmt.Errorf("name the project of %s: %w", remote, err)
		case i >= 0:
			name = strings.Join(parts[i:], "/")
		default:
			name = fmt.Sprintf("%s-%.4x", remote, sha256.Sum256([]byte(remote)))
		}
		if _, err := tx.Exec(ctx, `INSERT INTO hmeter.repositories VALUES ($1, $2) ON CONFLICT DO NOTHING`, strings.ToLower(remote), name); err != nil {
			return "", err
		}
	}
}
