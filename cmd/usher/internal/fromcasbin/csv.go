package fromcasbin

import (
	"encoding/csv"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// decode returns a file's text without its byte order mark, and with a line feed at the end of each line.
func decode(data []byte) (string, error) {
	data, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), data)
	text := string(data)
	if strings.Contains(text, "\x00") {
		return "", errors.New("it is not text in UTF-8; save it so")
	}
	if !strings.Contains(text, "\n") {
		text = strings.ReplaceAll(text, "\r", "\n")
	}
	return text, err
}

// ReadCSV reads a file of rows. As in Casbin, each line is a row, and only a whole line can be a comment.
func ReadCSV(name string, data []byte) (rows []Row, err error) {
	text, err := decode(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	for i, line := range strings.Split(text, "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		reader := csv.NewReader(strings.NewReader(line))
		reader.TrimLeadingSpace = true
		values, err := reader.Read()
		if syntax, ok := errors.AsType[*csv.ParseError](err); ok {
			return nil, fmt.Errorf("%s:%d: %w; put commas between values, quote a whole value, and double the quotes inside it", name, i+1, syntax.Err)
		}
		// A spreadsheet saves a blank row as commas, and may put quotes round a comment.
		if slices.ContainsFunc(values, filled) && !strings.HasPrefix(values[0], "#") {
			rows = append(rows, Row{fmt.Sprintf("%s:%d", name, i+1), values[0], values[1:]})
		}
	}
	return rows, nil
}
