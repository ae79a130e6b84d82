package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/printable"
)

const requestHelp = `

TYPE/ID is split at its first slash. For a type that holds a slash, leave it out and give --type and --id.

The VALUE of --attr and --env is JSON if it is valid JSON, and else text: 3 and true are a number and a boolean,
'"3"' is text, and '["a","b"]' is a list. A KEY is a path, as in a condition: a.b=1 gives {"a": {"b": 1}}, and
'["a.b"]=1' gives {"a.b": 1}.`

// requestFlags is the part of a request that does not come as arguments.
type requestFlags struct {
	scope, resourceType, id once
	groups, resourceScopes  several
	attributes, environment []string
}

// once is a flag that is neither empty nor repeated: either would quietly ask another question.
type once string

func (o *once) Set(value string) error {
	switch {
	case value == "":
		return errors.New("it is empty: leave it out to mean none")
	case *o != "":
		return errors.New("it is given twice")
	}
	*o = once(value)
	return nil
}

func (o *once) String() string { return string(*o) }
func (*once) Type() string     { return "string" }

// several is a flag that may be repeated, and is never empty.
type several []string

func (s *several) Set(value string) error {
	if value == "" {
		return errors.New("it is empty")
	}
	*s = append(*s, value)
	return nil
}

func (s *several) String() string { return strings.Join(*s, " ") }
func (*several) Type() string     { return "stringArray" }

// warnOfCommas is for those who write a list in one flag. It is no error, since a name may hold a comma.
func (p *printer) warnOfCommas(lists ...several) {
	for _, name := range slices.Concat(lists...) {
		if strings.Contains(name, ",") {
			p.warn("%q is one name, comma and all: to give several, repeat the flag", name)
		}
	}
}

func (f *requestFlags) addTo(c *cobra.Command) {
	c.Long += requestHelp
	c.Flags().Var(&f.scope, "scope", "the request's `SCOPE`, such as a tenant")
	c.Flags().Var(&f.resourceType, "type", "the resource's `TYPE`, in place of the last argument")
	c.Flags().Var(&f.id, "id", "the resource's `ID`")
	c.Flags().Var(&f.resourceScopes, "resource-scope", "a `SCOPE` that the resource is in, such as folder:7; may be repeated")
	c.Flags().Var(&f.groups, "group", "a further `GROUP` that the subject is in, such as group:eng; may be repeated")
	c.Flags().StringArrayVar(&f.attributes, "attr", nil, "an attribute of the resource, as `KEY=VALUE`; may be repeated")
	c.Flags().StringArrayVar(&f.environment, "env", nil, "a `KEY=VALUE` of the environment, such as now=2030-01-31; may be repeated")
}

// fill completes a request from the arguments, of which the first go into the given fields.
func (f *requestFlags) fill(c *cobra.Command, request *usher.Request, args []string, fields ...*string) (err error) {
	request.Scope, request.Groups = string(f.scope), f.groups
	request.Resource = usher.Resource{Type: string(f.resourceType), ID: string(f.id), Scopes: f.resourceScopes}
	if f.resourceType == "" && len(args) == len(fields)+1 {
		resourceType, id, hasID := strings.Cut(args[len(fields)], "/")
		if request.Resource.Type = resourceType; hasID && f.id != "" {
			return errors.New("the resource's ID is given twice; for a type that holds a slash, use --type")
		} else if hasID {
			request.Resource.ID = id
		}
	} else if f.resourceType == "" || len(args) != len(fields) {
		return usage(c)
	}
	for i, field := range fields {
		*field = args[i]
	}
	if request.Resource.Attributes, err = parseAttributes("--attr", f.attributes); err != nil {
		return err
	}
	request.Environment, err = parseAttributes("--env", f.environment)
	return err
}

func parseAttributes(flag string, pairs []string) (usher.Attributes, error) {
	attributes := usher.Attributes{}
	for _, pair := range pairs {
		if err := setAttribute(attributes, pair); err != nil {
			return nil, fmt.Errorf("%s %s: %w", flag, printable.Name(pair), err)
		}
	}
	return attributes, nil
}

// keyAndValue passes over an "=" that is inside ["key"].
var keyAndValue = regexp.MustCompile(`(?s)^((?:\["(?:[^"\\]|\\.)*"\]|[^=])*)=(.*)$`)

func setAttribute(into map[string]any, pair string) error {
	parts := keyAndValue.FindStringSubmatch(pair)
	if parts == nil {
		return errors.New("write KEY=VALUE")
	}
	key, text := parts[1], parts[2]
	for _, prefix := range []string{"resource.attributes", "subject.attributes", "environment"} {
		if strings.HasPrefix(key, prefix+".") || strings.HasPrefix(key, prefix+`["`) {
			return fmt.Errorf("leave out %q: --attr is for the resource, --env for the environment, and a subject's are stored", prefix+".")
		}
	}
	value, err := parseValue(text)
	if err != nil {
		return err
	}
	steps, ok := eval.ParsePath("." + key)
	if !ok {
		return errors.New("a key is empty")
	}
	for i, step := range steps {
		old, taken := into[step.Key]
		inner, isMap := old.(map[string]any)
		switch last := i == len(steps)-1; {
		case taken && (last || !isMap):
			return fmt.Errorf("%q is given twice", step.Key)
		case last:
			into[step.Key] = value
		case !taken:
			inner = map[string]any{}
			into[step.Key] = inner
		}
		into = inner
	}
	return nil
}

var secondPair = regexp.MustCompile(`,\s*[\w.]+=`)

func parseValue(text string) (value any, err error) {
	switch {
	case strings.EqualFold(text, "true"), strings.EqualFold(text, "false"):
		return strings.EqualFold(text, "true"), nil
	case json.Valid([]byte(text)):
		decoder := json.NewDecoder(strings.NewReader(text))
		decoder.UseNumber()
		err = decoder.Decode(&value)
		return value, err
	case strings.IndexAny(text, `[{"`) == 0:
		return nil, errors.New(`the value begins like JSON but is not: write a list as '["a","b"]'`)
	case secondPair.MatchString(text):
		return nil, errors.New(`repeat the flag for each KEY=VALUE, or write one text as 'KEY="a,b=c"'`)
	}
	return text, nil
}
