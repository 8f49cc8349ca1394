package store_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/hmeter/hmeter/store"
)

// This stores two calls, lists those of one project, and sums all by model.
func Example() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "hmeter.db")
	w, err := store.OpenWriter(path)
	if err != nil {
		log.Fatal(err)
	}
	ctx, at := context.Background(), time.Date(2026, 11, 5, 12, 0, 0, 0, time.UTC)
	for _, project := range []string{"shop", "bot"} {
		w.Put(store.Record{
			ID: store.NewID(at), Time: at, Origin: store.Origin{Project: project},
			Model: "gpt-5", Usage: store.Reported, Billing: store.API, Cost: new(75 * store.Cent),
		})
	}
	if err := w.Close(); err != nil {
		log.Fatal(err)
	}

	r := store.NewReader(path)
	filter := store.Filter{Period: store.Period{Since: at}, Where: map[store.Dim][]string{store.Project: {"shop"}}}
	for record, err := range r.Records(ctx, filter) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(record.Project, record.Cost)
	}
	scan := store.NewScan(store.Query{By: []store.Dim{store.Model}})
	if err := r.Scan(ctx, scan); err != nil {
		log.Fatal(err)
	}
	for row := range scan.Result().Rows.All() {
		fmt.Println(row.Keys[0], row.Billed)
	}
	// Output:
	// shop $0.7500
	// gpt-5 $1.50
}
