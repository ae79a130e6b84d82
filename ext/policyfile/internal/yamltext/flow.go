package yamltext

import (
	"regexp"
	"strings"
)

// This file reads the lists and mappings that brackets make. Inside them, indentation means nothing.

// inline reads a value that needs no line of its own. Further lines of a scalar are indented by more than parent.
func (p *parser) inline(parent int) Node {
	switch p.peek() {
	case '[':
		return p.flow(List, ']', &p.lists, p.flowItem)
	case '{':
		return p.flow(Mapping, '}', &p.mappings, p.flowMember)
	case '"', '\'':
		return p.quoted(parent)
	case '*':
		return p.alias()
	}
	return p.plain(parent)
}

func (p *parser) inFlow() bool { return p.lists+p.mappings > 0 }

// punctuates reports whether c ends a word. A bracket does so only inside brackets of its own kind, so that
// {field: tags[0]} and [/users/{id}] are text.
func (p *parser) punctuates(c byte) bool {
	switch c {
	case ',':
		return p.inFlow()
	case '[', ']':
		return p.lists > 0
	case '{', '}':
		return p.mappings > 0
	}
	return false
}

func (p *parser) flow(kind Kind, closer byte, open *int, entry func()) Node {
	start := p.at
	p.at++
	*open++
	mark := p.open()
	for p.skip(); !p.done() && p.peek() != closer; p.skip() {
		entry()
		switch p.skip(); {
		case p.peek() == ',':
			p.at++
		case !p.done() && p.peek() != closer:
			p.stop(p.at, `not valid YAML: expected "," or "%c": add it, or put text that has ": " or brackets in quotes`, closer)
		}
	}
	if p.done() {
		p.stop(start, `not valid YAML: the "%c" is never closed`, p.text[start])
	} else {
		p.at++
	}
	*open--
	return p.close(kind, start, mark)
}

func (p *parser) flowItem() {
	if p.peek() == ',' {
		p.stop(p.at, "not valid YAML: there is nothing before this comma")
	}
	start := p.at
	item := p.flowValue()
	if colon := pastBlanks(p.text, p.at); byteAt(p.text, colon) == ':' { // [a: b] is [{a: b}]
		if p.checkKey(item); strings.Contains(p.text[start:colon], "\n") {
			p.stop(colon, "not valid YAML: the key is not on one line: is a comma missing above?")
			return
		}
		p.at = colon + 1
		mark := p.open()
		p.add(item, p.flowValue())
		item = p.close(Mapping, start, mark)
	}
	p.add(item)
}

func (p *parser) flowMember() {
	key := p.key()
	if p.skip(); p.peek() == ':' {
		p.at++
		p.add(key, p.pastColons(key, p.flowValue()))
	} else if p.peek() == ',' || p.peek() == '}' { // as in {name: Smith, John}
		p.fault(int(key.Offset), "the key %.80q has no value: put text that has a comma in quotes", key.Text)
	}
}

var (
	proseKey = regexp.MustCompile(`(?i)^(name|description)$`)
	formKey  = regexp.MustCompile(`(?i)^(id|name|description|scope|until|inherits|permissions|conditions|algorithm|targets|rules|` +
		`effect|priority|actions?|resources?|roles?|assignments|attributes|metadata|field|operator|value)$`)
)

// pastColons lets text without quotes go on after ": ", as in {description: Read only: no writes}. YAML forbids that,
// but policy files have it. It stops where a missing comma could have swallowed a key, as in {name: A scope: acme}.
func (p *parser) pastColons(key, value Node) Node {
	start := int(value.Offset)
	anchored := strings.ContainsAny(p.text[key.Offset:min(start+1, len(p.text))], "&*")
	for value.Kind == Plain && value.Text != "" && p.sees(':') && p.at-start == len(value.Text) && !anchored {
		word := value.Text[strings.LastIndexByte(value.Text, ' ')+1:]
		end := p.plainEnd(p.at + 1)
		if formKey.MatchString(strings.Trim(word, `"'`)) || word != value.Text && !proseKey.MatchString(key.Text) {
			break
		}
		p.checkPlain(p.at, end)
		value.Text, p.at = p.text[start:end], end
	}
	return value
}

func (p *parser) flowValue() Node {
	empty := Node{Offset: int32(p.at)}
	var marks properties
	for p.skip(); p.peek() == '&' || p.peek() == '!'; p.skip() {
		p.property(&marks)
	}
	if p.done() || strings.IndexByte(",]}", p.peek()) >= 0 {
		return p.apply(marks, empty)
	}
	return p.apply(marks, p.inline(-1))
}
