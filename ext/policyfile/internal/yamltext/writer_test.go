package yamltext_test

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf16"
)

// writer draws a document and its spelling together, so that what the text means is known without reading it. A
// meaning is a string, nil, a []any or a pairs.
type writer struct {
	*rand.Rand
	strings.Builder
	common  bool // keep to what the second implementation reads
	tabs    bool
	anchors []any
}

// pairs are the keys and values of a mapping, in turn.
type pairs []any

func generate(seed uint64, common, tabs bool) (text string, meanings []any) {
	w := &writer{Rand: rand.New(rand.NewPCG(seed, 1)), common: common, tabs: tabs}
	w.WriteString(w.pick("", "", "---\n", "# a note\n", "\n--- # a note\n", w.rare("%YAML 1.2\n---\n", "")))
	for i := range 1 + w.IntN(4)/3 {
		if w.anchors = nil; i > 0 {
			w.WriteString(w.pick("---\n", "...\n---\n", "---\n# empty\n---\n"))
		}
		meanings = append(meanings, w.blockMapping(0, 0, false))
	}
	return w.String(), meanings
}

func (w *writer) pick(choices ...string) string { return choices[w.IntN(len(choices))] }

func (w *writer) rare(spelling, otherwise string) string {
	if w.common {
		return otherwise
	}
	return spelling
}

func (w *writer) tab(spelling, otherwise string) string {
	if w.tabs {
		return spelling
	}
	return otherwise
}

func (w *writer) gap() string {
	if w.common && strings.HasSuffix(w.String(), "-") {
		return " "
	}
	return w.pick(" ", " ", " ", "   ", w.tab("\t", " "), w.tab(" \t ", " "))
}

func pad(indent int) string { return strings.Repeat(" ", indent) }

func (w *writer) endLine() {
	w.WriteString(w.pick("", "", "", w.gap(), w.gap()+`# it's: "a [note`) + "\n")
	w.WriteString(w.pick("", "", "", "", "\n", "   \n", "# k: v\n", "      # - a\n", w.rare(w.tab(w.pick("\t\n", " \t\t \n", "\t# a\n"), ""), "")))
}

func (w *writer) text() string {
	var text string
	for range 1 + w.IntN(3) {
		if w.IntN(3) > 0 {
			text += w.pick("read", "acme", "007", "1.10", "no", "post:read", "a b", "é", "a-b", "a/b", "$x.y", "a#b", "it's", "a*")
		} else {
			text += w.pick("", " ", "  ", "\n", "\n\n", `"`, "'", `\`, "/", ": ", " #", "- ", ", ", "[", "}", "*", "&", "!", "|", "---", "😀",
				w.tab(strings.Repeat("\t", 1+w.IntN(20)), " "), w.tab("\t", " "), w.rare("\u2028", ""))
		}
	}
	return text
}

var safe = regexp.MustCompile(`^[\pL\d$]([\pL\d$./*'-]|:\w|\w#| \w|\x{2028})*$`)

// scalar writes text that may go on at the given indentation, or not at all if that is 0.
func (w *writer) scalar(text string, indent int) {
	spelt := text
	switch style := w.IntN(4); {
	case style < 2 && safe.MatchString(text):
		w.WriteString(w.pick("", "", "", "", "", "!!str "))
	case style < 3 && !strings.Contains(text, "\n"):
		spelt = "'" + strings.ReplaceAll(text, "'", "''") + "'"
	default:
		spelt = `"`
		for _, r := range text {
			spelt += w.character(r)
			if indent > 0 && r > ' ' && w.IntN(30) == 0 {
				spelt += "\\\n" + pad(indent) + "\x00" // a blank after this line end must be escaped
			}
		}
		spelt = strings.NewReplacer("\x00 ", `\ `, "\x00\t", `\t`, "\x00", "").Replace(spelt) + `"`
	}
	if indent > 0 && w.IntN(2) == 0 {
		spelt = strings.Replace(spelt, "a b", "a"+w.pick("", w.gap())+"\n"+pad(indent+w.IntN(3))+"b", 1)
	}
	w.WriteString(spelt)
}

func (w *writer) character(r rune) string {
	high, low := utf16.EncodeRune(r)
	switch escape := w.IntN(8) == 0; {
	case r == '"', r == '\\', r == '\n', r == '\t' && escape:
		return strconv.Quote(string(r))[1:3]
	case !escape:
		return string(r)
	case r == '/':
		return w.rare(`\/`, "/")
	case r > 0xFFFF:
		return w.rare(fmt.Sprintf(`\u%x\u%X`, high, low), fmt.Sprintf(`\U%08x`, r))
	case r < 0x100:
		return fmt.Sprintf(`\x%02x`, r)
	}
	return fmt.Sprintf(`\u%04x`, r)
}

func (w *writer) key() string {
	key := w.pick("id", "scope", "name", "a.b", w.text())
	if w.IntN(200) == 0 {
		key = w.rare(strings.Repeat("k", 1100), key)
	}
	w.scalar(key, 0)
	w.WriteString(w.pick("", "", "", "", " ") + ":")
	return key
}

// anchored may put an anchor before what write writes.
func (w *writer) anchored(write func() any) any {
	if w.IntN(8) > 0 {
		return write()
	}
	n := len(w.anchors)
	w.anchors = append(w.anchors, nil)
	fmt.Fprintf(w, " &a%d", n)
	meaning := write()
	w.anchors[n] = meaning
	return meaning
}

func (w *writer) blockMapping(indent, depth int, begun bool) (meaning pairs) {
	for i := range 1 + w.IntN(4) {
		if i > 0 || !begun {
			w.WriteString(pad(indent))
		}
		meaning = append(meaning, w.key())
		if w.IntN(15) == 0 {
			w.endLine()
			meaning = append(meaning, nil)
		} else {
			meaning = append(meaning, w.block(indent, depth+1, w.IntN(3)))
		}
	}
	return meaning
}

func (w *writer) blockList(indent, depth int, begun bool) (meaning []any) {
	for i := range 1 + w.IntN(3) {
		if i > 0 || !begun {
			w.WriteString(pad(indent))
		}
		w.WriteString("-")
		switch spaces, form := 1+w.IntN(3), w.IntN(6); {
		case form < 2 && depth < 4:
			w.WriteString(pad(spaces))
			meaning = append(meaning, w.blockMapping(indent+1+spaces, depth+1, true))
		case form == 2 && depth < 4:
			w.WriteString(pad(spaces))
			meaning = append(meaning, w.blockList(indent+1+spaces, depth+1, true))
		default:
			meaning = append(meaning, w.block(indent, depth+1, 1+w.IntN(3)))
		}
	}
	return meaning
}

// block writes what follows a key or a dash. A list there is indented by listStep more.
func (w *writer) block(indent, depth, listStep int) any {
	gap := w.gap()
	if n := w.IntN(1 + 8*len(w.anchors)); n < len(w.anchors) && w.anchors[n] != nil {
		fmt.Fprintf(w, "%s*a%d", gap, n)
		w.endLine()
		return w.anchors[n]
	}
	return w.anchored(func() any {
		switch form := w.IntN(10); {
		case form == 0 && depth < 4:
			w.endLine()
			return w.blockMapping(indent+1+w.IntN(4), depth, false)
		case form == 1 && depth < 4:
			w.endLine()
			return w.blockList(indent+listStep, depth, false)
		case form == 2:
			w.WriteString(gap)
			return w.blockScalar(indent)
		case form == 3:
			w.endLine()
			gap = pad(indent + 1 + w.IntN(3))
		}
		w.WriteString(gap)
		defer w.endLine()
		return w.flow(indent+1, depth)
	})
}

func (w *writer) flow(indent, depth int) any {
	form := w.IntN(6)
	if form > 1 || depth > 4 {
		text := w.text()
		w.scalar(text, indent)
		return text
	}
	space := func() { w.WriteString(w.pick("", "", w.gap(), "\n"+pad(indent), " # a, b]\n"+pad(indent+2))) }
	children := []any{}
	w.WriteByte("[{"[form])
	for i, count := 0, w.IntN(4); i < count; i++ {
		if space(); form == 1 {
			children = append(children, w.key())
			w.WriteString(w.gap())
		}
		children = append(children, w.anchored(func() any {
			w.WriteString(w.pick(" ", w.gap()))
			return w.flow(indent, depth+1)
		}))
		if i+1 < count || w.IntN(5) == 0 {
			w.WriteString(",")
		}
	}
	space()
	if w.WriteByte("]}"[form]); form == 1 {
		return pairs(children)
	}
	return children
}

func (w *writer) blockScalar(parent int) (text string) {
	step, style, chomp := 1+w.IntN(4), w.pick("|", ">"), w.pick("", "-", "+")
	digit := w.pick("", "", strconv.Itoa(step))
	w.WriteString(style + w.pick(chomp+digit, digit+chomp) + w.pick("", " # a note") + "\n")
	blanks := func() string {
		count := w.IntN(5) / 2 * w.IntN(2)
		for range count {
			w.WriteString(w.pick("", pad(parent+step), w.rare(w.tab("\t", ""), "")) + "\n")
		}
		return strings.Repeat("\n", count)
	}
	indented := false
	for i := range 1 + w.IntN(3) {
		line := w.pick("text", "k: v", "- a", "# kept", `"open`, "a  ", "---", w.tab("a\tb\t", "a b"))
		if i > 0 || digit != "" {
			line = w.pick(line, line, "  "+line, w.tab("\t"+line, line), w.tab("\t", line), " ")
		}
		between, wasIndented := blanks(), indented
		indented = line[0] == ' ' || line[0] == '\t'
		switch {
		case i == 0:
		case style == "|" || indented || wasIndented:
			between += "\n"
		case between == "":
			between = " "
		}
		text += between + line
		w.WriteString(pad(parent+step) + line + "\n")
	}
	after := blanks()
	return text + map[string]string{"": "\n", "+": "\n" + after}[chomp]
}
