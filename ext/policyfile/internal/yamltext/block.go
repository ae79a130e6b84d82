package yamltext

import "strings"

// This file reads the lists and mappings that indentation makes.

// block reads the value that follows a dash or a key. Its owner is the collection that these belong to, which is
// indented by parent.
func (p *parser) block(parent int, owner Kind) Node {
	empty := Node{Offset: int32(p.at)}
	var marks properties
	alone, nests := false, owner == List // the last anchor or tag began its line; a collection may begin on this one
	for ; ; p.property(&marks) {
		p.skip()
		below := p.at == p.first
		levelList := p.indent == parent && owner == Mapping && (p.sees('-') || p.peek() == '[') // below its key
		if p.done() || below && p.indent <= parent && !levelList {
			if alone && !p.done() {
				p.stop(p.at, "%s", noValue[owner])
			}
			return p.apply(marks, empty)
		}
		nests = nests || below
		switch c := p.peek(); {
		case nests && p.sees('-'):
			return p.apply(marks, p.blockList(parent))
		case nests && p.seesKey():
			return p.apply(marks, p.blockMapping(parent))
		case c == '|' || c == '>':
			return p.apply(marks, p.blockScalar(parent))
		case c != '&' && c != '!':
			return p.apply(marks, p.inline(parent))
		}
		alone, nests = below, false
	}
}

var noValue = map[Kind]string{
	List:    "the list item above this is empty: fill it in, or indent this line",
	Mapping: "the key above this has no value: fill it in, or indent this line",
}

const tabIndents = "not valid YAML: a tab cannot indent: use spaces"

// margin returns what stands before the first entry of a collection, and how far that indents it. A tab has no
// width, so it is clear only after spaces that are enough alone, and if every entry has the same.
func (p *parser) margin(parent int) (margin string, indent int) {
	if margin = p.text[p.line:p.at]; !strings.Contains(margin, "\t") {
		return margin, len(margin)
	}
	if p.at != p.first || p.indent <= max(parent, 0) {
		p.stop(p.at, tabIndents)
	}
	return margin, p.indent
}

// keepsTo checks a further entry, which has the right number of spaces, for tabs.
func (p *parser) keepsTo(margin string) {
	if own := p.text[p.line:p.at]; own != margin && (len(own) != p.indent || len(margin) != p.indent) {
		p.stop(p.at, tabIndents)
	}
}

func (p *parser) blockList(parent int) Node {
	start := p.at
	margin, indent := p.margin(parent)
	mark := p.open()
	for !p.done() {
		p.at++
		item := p.block(indent, List)
		if p.add(item); !p.continues(indent) {
			break
		}
		if !p.sees('-') {
			if isEmpty(item) {
				p.stop(p.at, "%s", noValue[List])
			}
			break
		}
		p.keepsTo(margin)
	}
	return p.close(List, start, mark)
}

func (p *parser) blockMapping(parent int) Node {
	start := p.at
	margin, indent := p.margin(parent)
	mark := p.open()
	for !p.done() {
		key := p.key()
		p.at = min(pastBlanks(p.text, p.at)+len(":"), len(p.text))
		value := p.block(indent, Mapping)
		if p.add(key, value); !p.continues(indent) {
			break
		}
		if p.keepsTo(margin); !p.done() && !p.seesKey() {
			p.notAKey(isEmpty(value))
		}
	}
	return p.close(Mapping, start, mark)
}

func isEmpty(n Node) bool { return n.Kind == Plain && n.Text == "" }

// continues goes from the end of a value to the next line, and reports whether that is indented by just so much.
func (p *parser) continues(indent int) bool {
	if p.endOfValue(); !p.done() && p.indent > indent {
		p.misplaced()
	}
	return !p.done() && p.indent == indent
}

func (p *parser) endOfValue() {
	switch p.skip(); {
	case p.done() || p.at == p.first:
	case p.peek() == ':':
		p.stop(p.at, `not valid YAML: a key cannot end here: check the indentation, or put text that has ": " in quotes`)
	default:
		p.stop(p.at, "not valid YAML: there is text after the value: if it is part of it, put the whole in quotes")
	}
}

func (p *parser) misplaced() {
	if p.at-p.line != p.indent {
		p.stop(p.at, tabIndents)
	}
	p.stop(p.at, "not valid YAML: this line does not go with those above it: check its indentation")
}

// notAKey reports a line that stands where a key should.
func (p *parser) notAKey(afterEmpty bool) {
	start := p.at
	switch {
	case p.sees('-'):
		p.misplaced()
	case afterEmpty && !p.sees('?') && p.peek() != '%':
		p.stop(start, "%s", noValue[Mapping])
	default:
		p.key() // which may know better what is wrong
		p.stop(start, `not valid YAML: expected a key, with a colon and a space after it`)
	}
}

// seesKey looks along the line for a scalar or an alias, and then a colon and a blank.
func (p *parser) seesKey() bool {
	at := p.at
	for byteAt(p.text, at) == '&' || byteAt(p.text, at) == '!' {
		at = pastBlanks(p.text, p.wordEnd(at))
	}
	switch byteAt(p.text, at) {
	case '[', '{', '|', '>', '#':
		return false
	case '"', '\'':
		end, closed := quoteEnd(p.text, at)
		if !closed || strings.Contains(p.text[at:end], "\n") {
			return false
		}
		at = end
	case '*':
		at = p.wordEnd(at)
	default:
		at = p.plainEnd(at)
	}
	at = pastBlanks(p.text, at)
	return byteAt(p.text, at) == ':' && blankAt(p.text, at+1)
}

// key reads a key up to its colon.
func (p *parser) key() Node {
	var marks properties
	for p.peek() == '&' || p.peek() == '!' {
		p.property(&marks)
		p.at = pastBlanks(p.text, p.at)
	}
	key := Node{Offset: int32(p.at)}
	if strings.IndexByte(`"'*[{`, p.peek()) >= 0 {
		key = p.inline(-1)
	} else if !marks.tagged || !p.sees(':') {
		key = p.plainKey()
	}
	p.checkKey(key)
	return p.apply(marks, key)
}

func (p *parser) checkKey(key Node) {
	if key.Kind > Quoted {
		p.fault(int(key.Offset), "a key must be text")
	}
}
