package main

import (
	"bytes"
	"fmt"
	"math"
)

// group is one workload in the chart. The first name is usher's.
type group struct {
	title   string
	names   []string
	results []series
}

func (b *bench) plot(title string, names []string, results []series) {
	b.groups = append(b.groups, group{title, names, results})
}

// draw makes a dot plot. The times span three orders of magnitude, and a logarithmic axis has no zero for bars to
// stand on.
func draw(groups []group) []byte {
	const width, left, decade, top, step = 760, 150, 135, 62, 19
	x := func(ns float64) float64 { return left + decade*(math.Log10(ns)-1) }
	var body bytes.Buffer
	y := top
	for _, g := range groups {
		y += step + 8
		fmt.Fprintf(&body, `<text x="16" y="%d" font-weight="bold" stroke="#fff" stroke-width="6" paint-order="stroke">%s</text>`+"\n", y, g.title)
		for i, name := range g.names {
			y += step
			colour, ns := "#6e7781", g.results[i].median()
			if i == 0 {
				colour = "#0969da"
			}
			fmt.Fprintf(&body, `<g fill="%s"><text x="28" y="%d">%s</text><circle cx="%.1f" cy="%d" r="5"/><text x="%.1f" y="%[2]d">%[7]s</text></g>`+"\n",
				colour, y, name, x(ns), y-4, x(ns)+10, duration(ns))
		}
	}

	var svg bytes.Buffer
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13" fill="#1f2328">
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="16" y="26" font-size="16" font-weight="bold">Median time of one cached check (logarithmic; left is faster)</text>
`, width, y+20)
	for i, label := range []string{"10 ns", "100 ns", "1 µs", "10 µs", "100 µs"} {
		fmt.Fprintf(&svg, `<path d="M%d %dV%d" stroke="#e4e8ec"/><text x="%[1]d" y="%[4]d" text-anchor="middle" fill="#6e7781">%[5]s</text>`+"\n",
			left+i*decade, top, y+8, top-6, label)
	}
	svg.Write(body.Bytes())
	svg.WriteString("</svg>\n")
	return svg.Bytes()
}
