package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/mattn/go-isatty"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/printable"
)

// printer writes answers to standard output. A failed write is reported when out is flushed.
type printer struct {
	out          *bufio.Writer
	stderr       io.Writer
	json, colour bool
}

func newPrinter(stdout, stderr io.Writer) printer {
	file, ok := stdout.(*os.File)
	colour := ok && isatty.IsTerminal(file.Fd()) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
	return printer{out: bufio.NewWriter(stdout), stderr: stderr, colour: colour}
}

type colour int

const (
	red colour = iota + 31
	green
	yellow
)

func (p *printer) paint(c colour, text string) string {
	if !p.colour {
		return text
	}
	return fmt.Sprintf("\x1b[%dm%s\x1b[0m", c, text)
}

func (p *printer) verdict(decision usher.Decision, text string) string {
	if decision.Allowed {
		return p.paint(green, text)
	}
	return p.paint(red, text)
}

func (p *printer) line(format string, args ...any) { fmt.Fprintf(p.out, format+"\n", args...) }

// report prints the value with --json, and else calls text.
func (p *printer) report(value any, text func()) error {
	if !p.json {
		text()
		return nil
	}
	return writeJSON(p.out, value)
}

func (p *printer) warn(format string, args ...any) {
	fmt.Fprintf(p.stderr, "warning: "+format+"\n", args...)
}

// warnings returns a logger for what an engine warns of.
func (p *printer) warnings() *slog.Logger {
	return slog.New(slog.NewTextHandler(p.stderr, &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey {
			return slog.Attr{}
		}
		return a
	}}))
}

// rewriting changes each message on its way to w.
type rewriting struct {
	w       io.Writer
	rewrite func(string) string
}

func (r rewriting) Write(message []byte) (int, error) {
	_, err := io.WriteString(r.w, r.rewrite(string(message)))
	return len(message), err
}

func writeJSON(w io.Writer, value any) error {
	encoder := json.NewEncoder(rewriting{w, printable.Lines}) // people read JSON too, and it means the same escaped
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

func count(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}

// contents is how much a document holds.
type contents struct {
	Roles    int `json:"roles"`
	Policies int `json:"policies"`
	Subjects int `json:"subjects"`
}

func contentsOf(d usher.Document) contents {
	return contents{len(d.Roles), len(d.Policies), len(d.Subjects)}
}

func (c contents) String() string {
	return count(c.Roles, "role", "roles") + ", " + count(c.Policies, "policy", "policies") + " and " + count(c.Subjects, "subject", "subjects")
}
