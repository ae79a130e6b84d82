package main

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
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
		Long:  "Export writes every role, policy and subject, sorted by ID, as YAML that apply reads back.",
		Example: `  usher export --db usher.db
  usher export --db usher.db -o backup.json`,
		Args: noArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			// This also keeps a slip from overwriting the SQLite file.
			extension := strings.ToLower(filepath.Ext(output))
			if output != "" && extension != ".json" && extension != ".yaml" && extension != ".yml" {
				return errors.New("the name after -o must end in .yaml, .yml or .json")
			}
			engine, err := a.engine(c.Context())
			if err != nil {
				return err
			}
			document, err := engine.Admin().Export(c.Context())
			if err != nil {
				return err
			}
			data, err := a.encode(document, a.json || extension == ".json")
			if err != nil {
				return err
			}
			if output != "" {
				return replaceFile(output, data)
			}
			_, err = a.out.Write(data)
			return err
		},
	}
	c.Flags().StringVarP(&output, "output", "o", "", "write to `FILE`, whole or not at all; as JSON if it ends in .json")
	return c
}

// encode refuses as YAML what could not be read back. As JSON it warns, so that there is a way to get at it.
func (a *app) encode(document usher.Document, asJSON bool) ([]byte, error) {
	if !asJSON {
		return policyfile.Marshal(document)
	}
	var data bytes.Buffer
	if err := writeJSON(&data, document); err != nil {
		return nil, err
	}
	if _, err := usher.ParseDocument(data.Bytes()); err != nil {
		fmt.Fprintf(a.stderr, "warning: apply will refuse this export as it is:\n%v\n", err)
	}
	return data.Bytes(), nil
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
