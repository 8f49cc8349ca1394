package daemon

import "github.com/hmeter/hmeter/internal/data/ledger"

func init() { addFeature(followPrices) }

// followPrices has new calls priced as `prices update` and `reprice` last saw.
func followPrices(d *daemon) (func(), error) {
	reload := func() {
		prices, err := ledger.Prices(d.paths)
		if err != nil {
			d.log.Warn("the prices were not read again", "error", err)
			return
		}
		d.prices.Replace(prices)
	}
	ledger.SavePrices.After(d.edits, reload)
	ledger.Reprice.After(d.edits, reload)
	return nil, nil
}
