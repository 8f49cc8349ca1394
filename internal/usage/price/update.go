package price

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/hmeter/hmeter/internal/base/files"
	"github.com/hmeter/hmeter/internal/base/paths"
)

// URL is where genai-prices publishes its current data.
const URL = "https://raw.githubusercontent.com/pydantic/genai-prices/main/prices/new_data/v2/data.json"

const (
	maxData      = 16 << 20
	maxTable     = 4 << 20
	fetchTimeout = time.Minute
)

// An Update is a table made from newer data.
type Update struct {
	Table   string
	LeftOut []string // the models that it lacks, and why
}

// Fetch makes an update from the data at a URL, in a file or, for "-", in
// stdin. A file's data is as old as the file.
func Fetch(ctx context.Context, source string, stdin io.Reader, now time.Time) (Update, error) {
	r, date := stdin, now
	if scheme, _, _ := strings.Cut(strings.ToLower(source), "://"); scheme == "http" || scheme == "https" {
		u, err := url.Parse(source)
		if err != nil {
			return Update{}, errors.New("the URL of the prices cannot be read; check its spelling")
		}
		ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
		defer cancel()
		body, err := get(ctx, source)
		source = u.Scheme + "://" + u.Host + u.Path // without what may be secret
		if err != nil {
			return Update{}, fmt.Errorf("fetch %s: %w; or download it and run `hmeter prices update FILE`", source, err)
		}
		defer body.Close()
		r = body
	} else if source != "-" {
		f, err := os.Open(source)
		if err != nil {
			return Update{}, err
		}
		defer f.Close()
		if info, err := f.Stat(); err == nil && info.ModTime().Before(now) {
			date = info.ModTime()
		}
		r = f
	}
	data, err := files.ReadText(r, maxData)
	if err != nil {
		return Update{}, fmt.Errorf("read %s: %w", source, err)
	}
	table, leftOut, err := Convert(data, date)
	if err != nil {
		return Update{}, fmt.Errorf("%s: %w; the prices are unchanged", source, err)
	}
	return Update{string(table), leftOut}, nil
}

func get(ctx context.Context, address string) (io.ReadCloser, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	resp, err := http.DefaultClient.Do(req)
	if failed, ok := errors.AsType[*url.Error](err); ok {
		err = failed.Err
	}
	if err != nil {
		return nil, err
	}
	if resp.StatusCode != http.StatusOK {
		resp.Body.Close()
		return nil, fmt.Errorf("the server answered %d %s", resp.StatusCode, http.StatusText(resp.StatusCode))
	}
	return resp.Body, nil
}

// Saved describes an update that was saved.
type Saved struct {
	Date    time.Time `json:"date"`
	Models  int       `json:"models"`
	Added   int       `json:"added"`
	Changed int       `json:"changed"`
}

// DateOf checks an update's table, and returns the date of its prices.
func DateOf(table string) (time.Time, error) {
	c, _, err := openTable(table)
	if err != nil {
		return time.Time{}, err
	}
	return c.date, nil
}

func openTable(table string) (*catalog, []*model, error) {
	if len(table) > maxTable {
		return nil, nil, fmt.Errorf("the price table is larger than the limit of %d MB", maxTable>>20)
	}
	c, err := openCatalog(table)
	var models []*model
	if err == nil {
		models, err = c.decode(`{"list":`)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("the price table: %w", err)
	}
	return c, models, nil
}

// Save checks an update's table and puts it where Load finds it.
func Save(p paths.Paths, table string) (Saved, error) {
	c, models, err := openTable(table)
	if err != nil {
		return Saved{}, err
	}
	before := []*catalog{mustOpen(builtIn)}
	if c.date.Before(before[0].date) {
		return Saved{}, fmt.Errorf("those prices are from %s, and the built-in ones from %s; fetch newer data, or touch the file to use it anyway",
			c.date.Format(time.DateOnly), before[0].date.Format(time.DateOnly))
	}
	if old, err := loadSaved(p); err == nil && !old.date.Before(before[0].date) {
		before = append(before, old)
	}
	known := map[string]string{}
	for _, c := range before {
		for line := range strings.Lines(c.text) {
			name, prices := splitLine(line)
			known[name] = prices
		}
	}
	saved := Saved{Date: c.date, Models: len(models)}
	for line := range strings.Lines(table) {
		if name, prices := splitLine(line); prices == "" {
			continue
		} else if was, ok := known[name]; !ok {
			saved.Added++
		} else if was != prices {
			saved.Changed++
		}
	}
	// The folder keeps other users out, and the owner must be able to read the file.
	return saved, files.WriteAtomic(p.Prices(), []byte(table), 0o644)
}

// splitLine returns the parts of a catalog's line that name a model and price it.
func splitLine(line string) (name, prices string) {
	name, prices, _ = strings.Cut(strings.TrimRight(line, ",\n"), `,"prices":`)
	name, _, _ = strings.Cut(name, `,"names":`)
	return name, prices
}

func loadSaved(p paths.Paths) (*catalog, error) {
	text, err := os.ReadFile(p.Prices())
	if err != nil {
		return nil, err
	}
	return openCatalog(string(text))
}
