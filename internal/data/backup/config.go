package backup

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"

	"github.com/pelletier/go-toml/v2"

	"github.com/hmeter/hmeter/internal/base/files"
	"github.com/hmeter/hmeter/internal/data/config"
)

const maxConfig = 1 << 20

// portableSections can hold no password, run no command and send nothing anywhere.
var portableSections = []string{"host", "project", "route", "tap", "price", "store", "record", "share"}

// portableConfig returns the portable sections of a config, without its comments.
func portableConfig(text []byte) (string, error) {
	if len(text) > maxConfig {
		return "", errors.New("the config is larger than the limit of 1 MB")
	}
	if _, err := config.Parse(text); err != nil {
		return "", err
	}
	var sections map[string]any // config.Config would write out every default
	if err := toml.Unmarshal(text, &sections); err != nil {
		return "", err
	}
	maps.DeleteFunc(sections, func(name string, _ any) bool { return !slices.Contains(portableSections, name) })
	if len(sections) == 0 {
		return "", nil
	}
	text, err := toml.Marshal(sections)
	return string(text), err
}

// readConfig returns the portable sections of the config file, if there is one.
func readConfig(path string) (portable string, exists bool, err error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return "", false, nil
	} else if err != nil {
		return "", true, err
	}
	defer f.Close()
	text, err := files.ReadText(f, maxConfig)
	if err == nil {
		portable, err = portableConfig(text)
	}
	return portable, true, err
}
