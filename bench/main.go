// Bench measures usher beside a hand-written floor, Casbin, cedar-go, OPA and OpenFGA, and prints the tables of
// docs/performance.md. It verifies every answer.
package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"regexp"
	"runtime"
	"runtime/pprof"
	"strconv"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/gcp"
)

type bench struct {
	out         io.Writer
	once        bool // one short round of each, to see that it works
	googleRoles []usher.Role
	groups      []group // for the chart
}

func main() {
	log.SetFlags(0)
	once := flag.Bool("once", false, "run each benchmark once, for its answers and not its figures")
	only := flag.String("only", "", "run only the parts whose names match this `expression`")
	chart := flag.String("chart", "", "draw this run as an SVG `file`")
	profile := flag.String("cpuprofile", "", "write a CPU profile to this `file`")
	flag.Parse()
	if *profile != "" {
		check(pprof.StartCPUProfile(must(os.Create(*profile))))
		defer pprof.StopCPUProfile()
	}

	b := &bench{out: os.Stdout, once: *once}
	if path := os.Getenv("USHER_GCP_ROLES"); path != "" {
		b.googleRoles = must(gcp.Load(path))
	}
	b.printf("%s, %s/%s, %s, %d cores\n\n", runtime.Version(), runtime.GOOS, runtime.GOARCH, processor(), runtime.GOMAXPROCS(0))
	b.printf("| Workload | Beside | usher | Other | Ratio |\n|---|---|--:|--:|---|\n")
	for _, part := range []struct {
		name        string
		run         func()
		needsGoogle bool
	}{
		{"roles", b.roles, false}, {"policies", b.policies, false}, {"google", b.google, true}, {"sharing", b.sharing, false},
		{"tenants", b.tenants, false}, {"routes", b.routes, false}, {"cores", b.twoCores, false},
		{"growth", b.tenTimes, false}, {"miss", b.miss, false}, {"rebuild", b.rebuild, true}, {"memory", b.memory, false},
		{"sizes", b.sizes, false}, {"refresh", b.refreshAhead, false},
	} {
		switch {
		case !must(regexp.MatchString(*only, part.name)):
		case part.needsGoogle && b.googleRoles == nil:
			log.Printf("skipping %q: USHER_GCP_ROLES is not set", part.name)
		default:
			part.run()
		}
	}
	if *chart != "" {
		check(os.WriteFile(*chart, draw(b.groups), 0o644))
	}
}

func processor() string {
	info, _ := os.ReadFile("/proc/cpuinfo") // on Linux
	if found := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); found != nil {
		return string(found[1])
	}
	return "unknown processor"
}

func (b *bench) printf(format string, args ...any) { must(fmt.Fprintf(b.out, format, args...)) }

func (b *bench) row(workload, beside, own, other, ratio string) {
	b.printf("| %s | %s | %s | %s | %s |\n", workload, beside, own, other, ratio)
}

// slower reports usher's time as a multiple of the other's.
func (b *bench) slower(workload string, own series, beside string, other series) {
	b.row(workload, beside, duration(own.median()), duration(other.median()), fmt.Sprintf("%.2fx the time", own.over(other)))
}

// faster reports the other's time as a multiple of usher's.
func (b *bench) faster(workload string, own series, beside string, other series) {
	b.row(workload, beside, duration(own.median()), duration(other.median()), fmt.Sprintf("%.3gx as fast", other.over(own)))
}

func duration(ns float64) string {
	switch {
	case ns < 1e3:
		return fmt.Sprintf("%.0f ns", ns)
	case ns < 999e3:
		return fmt.Sprintf("%.3g µs", ns/1e3)
	case ns < 999e6:
		return fmt.Sprintf("%.3g ms", ns/1e6)
	}
	return fmt.Sprintf("%.3g s", ns/1e9)
}

func megabytes(bytes float64) string { return fmt.Sprintf("%.2f MB", bytes/1e6) }

func commas(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", commas(n/1000), n%1000)
}

func throughJSON[T any](v T) (copied T) {
	check(json.Unmarshal(must(json.Marshal(v)), &copied))
	return copied
}

func fail(format string, args ...any) { log.Fatalf(format, args...) }

func check(err error) {
	if err != nil {
		fail("%v", err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}
