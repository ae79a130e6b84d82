package policyfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
)

// Disk is the operating system's files, for names that come from a flag: unlike in [os.DirFS], they may be absolute
// or begin with "..", and errors show them as they were given.
type Disk struct{}

// Open calls [os.Open].
func (Disk) Open(name string) (fs.File, error) { return os.Open(name) }

var literal = strings.NewReplacer(`\`, `\\`, `[`, `\[`, `*`, `\*`, `?`, `\?`)

// find returns the sorted names of the policy files that the patterns match.
func find(fsys fs.FS, patterns []string) ([]string, error) {
	if len(patterns) == 0 {
		return nil, fmt.Errorf(`usher: %w call: Load needs a pattern ("." is every policy file)`, usher.ErrInvalid)
	}
	var names []string
	var errs []error
	for _, pattern := range patterns {
		matched, err := match(fsys, pattern)
		if err != nil {
			errs = append(errs, fmt.Errorf("usher: pattern %q: %w", pattern, err))
		}
		names = append(names, matched...)
	}
	slices.Sort(names)
	return slices.Compact(names), errors.Join(errs...)
}

func match(fsys fs.FS, pattern string) (names []string, err error) {
	clean := path.Clean(pattern)
	_, onDisk := fsys.(Disk)
	if onDisk {
		clean = filepath.ToSlash(filepath.Clean(pattern))
		if _, err := fs.Stat(fsys, clean); err == nil { // a name from the shell, even if it has a bracket in it
			clean = literal.Replace(clean)
		}
	}
	switch {
	case pattern == "":
		return nil, fmt.Errorf("%w: it is empty", usher.ErrInvalid)
	case !onDisk && !fs.ValidPath(clean):
		return nil, fmt.Errorf("%w: it must be a path inside the file system, relative to its root", usher.ErrInvalid)
	case strings.Contains(clean, "**"): // it would act as one star, and miss the deeper files
		return nil, fmt.Errorf(`%w: there is no "**": name a folder to read all that is below it`, usher.ErrInvalid)
	}
	watched := &watchedFS{FS: fsys}
	matches, err := fs.Glob(watched, clean)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", usher.ErrInvalid, err)
	}
	if watched.err != nil {
		return nil, watched.err
	}
	for _, name := range matches {
		if !hiddenFrom(clean, name) {
			if names, err = collect(fsys, name, names); err != nil {
				return nil, err
			}
		}
	}
	if names == nil {
		return nil, fmt.Errorf("no .json, .yaml or .yml file matches: %w", fs.ErrNotExist)
	}
	return names, nil
}

// collect adds name, or the files below it. Unlike fs.WalkDir it follows links, since a folder that was left out
// might hold a deny. The operating system ends a loop of links with an error.
func collect(fsys fs.FS, name string, names []string) ([]string, error) {
	info, err := fs.Stat(fsys, name)
	if err != nil {
		return nil, err
	}
	if !info.IsDir() {
		if slices.Contains([]string{".json", ".yaml", ".yml"}, extension(name)) {
			names = append(names, name)
		} else if nearEnding.MatchString(name) {
			return nil, fmt.Errorf("%w: %q would not be read: end its name in .json, .yaml or .yml, or move it away", usher.ErrInvalid, name)
		}
		return names, nil
	}
	entries, err := fs.ReadDir(fsys, name)
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		if !hidden(entry.Name()) {
			if names, err = collect(fsys, path.Join(name, entry.Name()), names); err != nil {
				return nil, err
			}
		}
	}
	return names, nil
}

// nearEnding finds a file that was probably meant to be read, and so might hold a deny: deny.yam, or the
// deny.yaml.txt that Notepad saves.
var nearEnding = regexp.MustCompile(`(?i)\.(y[aml]{2,4}|j[son]{2,4}|json[c5])(\s*|\.txt)$`)

func extension(name string) string { return strings.ToLower(path.Ext(name)) }

// hidden is true of editors' lock files, and of the second copy of each file in a Kubernetes volume.
func hidden(name string) bool { return strings.HasPrefix(name, ".") }

// hiddenFrom reports whether a part of name is hidden, and the pattern did not spell out its dot.
func hiddenFrom(pattern, name string) bool {
	wanted := strings.Split(pattern, "/")
	for i, segment := range strings.Split(name, "/") {
		if i < len(wanted) && hidden(segment) && !hidden(wanted[i]) {
			return true
		}
	}
	return false
}

// watchedFS remembers a folder that could not be listed, which fs.Glob would take for an empty one.
type watchedFS struct {
	fs.FS
	err error
}

func (w *watchedFS) ReadDir(name string) ([]fs.DirEntry, error) {
	if info, err := fs.Stat(w.FS, name); errors.Is(err, fs.ErrNotExist) || err == nil && !info.IsDir() {
		return nil, fs.ErrNotExist
	}
	entries, err := fs.ReadDir(w.FS, name)
	if err != nil {
		w.err = err
	}
	return entries, err
}
