// Command pricetable makes the built-in price table from the data of
// pydantic/genai-prices:
//
//	go run ./scripts/pricetable -date 2026-10-14 data.json
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"time"

	"github.com/hmeter/hmeter/internal/base/files"
	"github.com/hmeter/hmeter/internal/usage/price"
)

func main() {
	date := flag.String("date", "", "the `DAY` that the data is from, as YYYY-MM-DD")
	out := flag.String("o", "internal/usage/price/table.json", "the `FILE` to write")
	flag.Parse()
	if err := run(flag.Args(), *date, *out); err != nil {
		fmt.Fprintln(os.Stderr, "pricetable:", err)
		os.Exit(1)
	}
}

func run(args []string, date, out string) error {
	day, err := time.Parse(time.DateOnly, date)
	if err != nil || len(args) != 1 {
		return errors.New("usage: pricetable -date YYYY-MM-DD [-o FILE] DATA.json")
	}
	data, err := os.ReadFile(args[0])
	if err != nil {
		return err
	}
	table, leftOut, err := price.Convert(data, day)
	if err != nil {
		return fmt.Errorf("%s: %w", args[0], err)
	}
	for _, why := range leftOut {
		fmt.Fprintln(os.Stderr, "left out", why)
	}
	return files.WriteAtomic(out, table, 0o644)
}
