// Package gcp reads Google Cloud's predefined roles as usher roles.
package gcp

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/usher-authz/usher"
)

// Load reads a file in UTF-8, gzipped or not, that has one role on each line:
//
//	{"name": "roles/storage.objectViewer", "includedPermissions": ["storage.objects.get"]}
func Load(path string) ([]usher.Role, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	if bytes.HasPrefix(data, []byte{0x1f, 0x8b}) {
		if data, err = gunzip(data); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
	}
	if !utf8.Valid(data) || bytes.IndexByte(data, 0) >= 0 {
		return nil, fmt.Errorf("%s is not UTF-8 text", path)
	}

	var roles []usher.Role
	text := strings.NewReplacer("\uFEFF", "", "\r\n", "\n", "\r", "\n").Replace(string(data))
	for i, line := range strings.Split(text, "\n") {
		if strings.TrimSpace(line) == "" {
			continue
		}
		role, err := parse(line)
		if err != nil {
			return nil, fmt.Errorf("%s, line %d: %w", path, i+1, err)
		}
		roles = append(roles, role)
	}
	if roles == nil {
		return nil, fmt.Errorf("%s holds no roles", path)
	}
	return roles, nil
}

func gunzip(data []byte) ([]byte, error) {
	reader, err := gzip.NewReader(bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	return io.ReadAll(reader)
}

func parse(line string) (usher.Role, error) {
	var record struct {
		Name                string   `json:"name"`
		IncludedPermissions []string `json:"includedPermissions"`
	}
	if err := json.Unmarshal([]byte(line), &record); err != nil {
		return usher.Role{}, err
	}
	if record.Name == "" {
		return usher.Role{}, errors.New(`the role has no "name"`)
	}
	role := usher.Role{ID: record.Name}
	for _, name := range record.IncludedPermissions {
		permission, err := Split(name)
		if err != nil {
			return usher.Role{}, err
		}
		role.Permissions = append(role.Permissions, permission)
	}
	return role, nil
}

// Split reads "storage.objects.get" as the action "get" on the resource type "storage.objects".
func Split(name string) (usher.Permission, error) {
	dot := strings.LastIndexByte(name, '.')
	if dot <= 0 || dot == len(name)-1 {
		return usher.Permission{}, fmt.Errorf("%q is not a permission such as storage.objects.get", name)
	}
	return usher.Permission{Resource: name[:dot], Action: name[dot+1:]}, nil
}
