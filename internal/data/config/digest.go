package config

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
)

// Digest returns a short hash of the file at path, by which `up` and `status` see
// that it has changed. A missing file counts as empty.
func Digest(path string) (string, error) {
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:4]), err
}
