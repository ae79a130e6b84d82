package yamltext

import "strings"

// properties are the anchor and the tag that may stand before a value.
type properties struct {
	anchor string
	tagged bool
}

// property reads one of them.
func (p *parser) property(marks *properties) {
	start := p.at
	word := p.word()
	switch {
	case word == "&":
		p.fault(start, "the anchor has no name: put text that begins with & in quotes")
	case word[0] == '&' && marks.anchor != "":
		p.fault(start, "a value can have only one anchor")
	case word[0] == '&':
		marks.anchor = word[1:]
		delete(p.anchors, marks.anchor) // so that an alias inside its own anchor is unknown
	case word != "!!str":
		p.fault(start, "unknown tag %.80q: the only tag is !!str; put text that begins with ! in quotes", word)
	case marks.tagged:
		p.fault(start, "a value can have only one tag")
	default:
		marks.tagged = true
	}
}

func (p *parser) apply(marks properties, n Node) Node {
	if marks.tagged {
		if n.Kind > Quoted {
			p.fault(int(n.Offset), "!!str must be followed by text")
		}
		n.Kind = Quoted
	}
	if marks.anchor != "" {
		if p.anchors == nil {
			p.anchors = map[string]Node{}
		}
		p.anchors[marks.anchor] = n
	}
	return n
}

func (p *parser) alias() Node {
	start := p.at
	name := p.word()[1:]
	n, known := p.anchors[name]
	if name == "" {
		p.fault(start, `a star begins an alias in YAML: put it in quotes, as in "*" or "post:*"`)
	} else if !known {
		p.fault(start, "no anchor &%.80s is complete above this in the document: if the star is text, put it in quotes", name)
	}
	if !known {
		n.Kind = Quoted // and not empty, which might be a second fault
	}
	n.Offset = int32(start)
	return n
}

// word reads an anchor, an alias or a tag, with its first character.
func (p *parser) word() string {
	start := p.at
	p.at = p.wordEnd(start)
	word := p.text[start:p.at]
	if strings.Contains(word, noBreakSpace) {
		p.fault(start, hasNoBreakSpace)
	}
	return word
}

func (p *parser) wordEnd(at int) int {
	for !blankAt(p.text, at) && !p.punctuates(p.text[at]) {
		at++
	}
	return at
}
