package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/policyfile"
)

func (a *app) export() *cobra.Command {
	var output string
	c := &cobra.Command{
		Use:   "export",
		Short: "Write a database, or several files, as one document",
		Long: `Export writes every role, policy and subject, sorted by ID, as YAML that apply reads back. They are those of one
moment, whatever others write meanwhile. A row that plain SQL has left invalid is named in a warning and written too,
and apply refuses the file until it is mended there.`,
		Example: `  usher export --db usher.db
  usher export --db usher.db -o backup.json`,
		Args: noArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			if err := a.checkOutput(output); err != nil {
				return err
			}
			store, err := a.store(c.Context())
			if err != nil {
				return err
			}
			document, err := a.readAll(c.Context(), store)
			if err != nil {
				return err
			}
			return a.writeDocument(c.Context(), document, output)
		},
	}
	addOutputFlag(c, &output)
	return c
}

func addOutputFlag(c *cobra.Command, output *string) {
	c.Flags().StringVarP(output, "output", "o", "", "write to `FILE`, whole or not at all; as JSON if it ends in .json")
}

// writeDocument writes to standard output if output is empty.
func (a *app) writeDocument(ctx context.Context, document usher.Document, output string) error {
	data, err := a.encode(ctx, document, a.json || strings.EqualFold(filepath.Ext(output), ".json"))
	if err != nil {
		return err
	}
	if output != "" {
		return replaceFile(output, data)
	}
	_, err = a.out.Write(data)
	return err
}

// readAll returns all that can be read of the store, at one moment.
func (a *app) readAll(ctx context.Context, store fullStore) (usher.Document, error) {
	engine, err := a.engineOn(struct {
		lenient
		usher.Snapshotter
	}{lenient{store, &a.broken}, store.(usher.Snapshotter)})
	if err != nil {
		return usher.Document{}, err
	}
	return engine.Admin().Export(ctx)
}

// checkOutput keeps a slip from overwriting the SQLite file, or the files that are being read.
func (a *app) checkOutput(name string) error {
	if name == "" {
		return nil
	}
	if !slices.Contains([]string{".json", ".yaml", ".yml"}, strings.ToLower(filepath.Ext(name))) {
		return errors.New("the name after -o must end in .yaml, .yml or .json")
	}
	if _, err := os.Stat(filepath.Dir(name)); err != nil {
		return err
	}
	path, err := filepath.Abs(name)
	if err != nil {
		return err
	}
	var enclosing []os.FileInfo // the file, and the folders above it
	for ; path != filepath.Dir(path); path = filepath.Dir(path) {
		info, _ := os.Stat(path)
		enclosing = append(enclosing, info)
	}
	for _, pattern := range a.files {
		matches, _ := filepath.Glob(pattern)
		for _, input := range append(matches, pattern) {
			read, _ := os.Stat(input)
			if slices.ContainsFunc(enclosing, func(info os.FileInfo) bool { return os.SameFile(info, read) }) {
				return fmt.Errorf("%s would be among the files that -f %s reads: write it elsewhere", name, pattern)
			}
		}
	}
	return nil
}

// encode warns of an export that cannot be restored as it is, as when plain SQL has left an assignment of no role.
func (a *app) encode(ctx context.Context, document usher.Document, asJSON bool) (data []byte, err error) {
	a.warnOfBroken()
	empty, err := a.engineOn(saves{usher.NewMemoryAdapter(), skip})
	if err != nil {
		return nil, err
	}
	left, refused := unreadable(a.broken.rows), empty.Admin().Apply(ctx, document)
	left.takeBytes(&document, refused)
	if asJSON {
		data, err = left.asJSON(document)
	} else {
		data, err = left.asYAML(document)
	}
	switch {
	case err != nil:
		return nil, errors.Join(err, refused)
	case len(a.broken.rows) > 0:
		refused = errors.Join(errors.New(`the text of each row that cannot be read is under the key "unreadable"`), refused)
	case asJSON && refused == nil: // it may be too large; Marshal has read the YAML back itself
		_, refused = usher.ParseDocument(data)
	}
	if refused != nil {
		a.warn("apply will refuse this export as it is:\n%v", refused)
	}
	return data, nil
}

func (left leftOvers) asJSON(document usher.Document) ([]byte, error) {
	var text bytes.Buffer
	whole, err := left.with(document)
	if err == nil {
		err = writeJSON(&text, whole)
	}
	return text.Bytes(), err
}

// asYAML writes what is not valid as a second document, in JSON, which is YAML too.
func (left leftOvers) asYAML(document usher.Document) ([]byte, error) {
	data, err := policyfile.Marshal(document)
	if invalid, ok := errors.AsType[*usher.ValidationError](err); ok && left.take(&document, invalid.Problems) {
		return left.asYAML(document)
	} else if err != nil || len(left) == 0 {
		return data, err
	}
	rest, err := left.asJSON(usher.Document{})
	return slices.Concat(data, []byte("---\n# These are not valid as they are stored. Mend them, and then apply this file.\n"), rest), err
}

// replaceFile leaves the old file as it was unless the new one is complete. A new file is for its owner alone.
func replaceFile(name string, data []byte) error {
	if target, err := filepath.EvalSymlinks(name); err == nil {
		name = target
	}
	old, err := os.Stat(name)
	switch {
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	case err == nil && !old.Mode().IsRegular():
		return fmt.Errorf("%s is not a regular file", name)
	}
	file, err := os.CreateTemp(filepath.Dir(name), ".usher-export-")
	if err != nil {
		return fmt.Errorf("writing %s: %w", name, err)
	}
	defer os.Remove(file.Name())
	if _, err = file.Write(data); err == nil && old != nil {
		err = file.Chmod(old.Mode())
	}
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), name)
}
