package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

// The sample items.
const acmeTop, handbook, engineering, designs, roadmap, reviews, salaries, globexTop, salesPlan = 1, 2, 3, 4, 5, 6, 7, 8, 9

// sampleFile is the database after a first start. Copying it is much quicker than making the tables for each test.
var sampleFile []byte

// service is the drive with its sample data, on a port of its own.
type service struct {
	*testing.T
	*drive
	server *httptest.Server
}

func start(t *testing.T) service { return startOn(t, sampleCopy(t)) }

func sampleCopy(t *testing.T) string {
	name := filepath.Join(t.TempDir(), "drive.db")
	if sampleFile == nil {
		d, err := open(t.Context(), name)
		require.NoError(t, err)
		require.NoError(t, d.close())
		sampleFile, err = os.ReadFile(name)
		require.NoError(t, err)
	}
	require.NoError(t, os.WriteFile(name, sampleFile, 0o600))
	return name
}

func startOn(t *testing.T, name string) service {
	d, err := open(t.Context(), name)
	require.NoError(t, err)
	d.store.DB().SetMaxOpenConns(1) // opening another is slow, and no request may need two
	server := httptest.NewServer(d.routes())
	t.Cleanup(func() {
		server.Close()
		assert.NoError(t, d.close())
	})
	return service{t, d, server}
}

// step runs a subtest on the same service.
func (s service) step(name string, test func(service)) {
	s.Run(name, func(t *testing.T) { test(service{t, s.drive, s.server}) })
}

// send takes "METHOD /path" and then perhaps a form, as a format and its arguments.
func (s service) send(person, format string, args ...any) (code int, body []byte) {
	s.Helper()
	line := append(strings.Fields(fmt.Sprintf(format, args...)), "")
	request, err := http.NewRequestWithContext(s.Context(), line[0], s.server.URL+line[1], strings.NewReader(line[2]))
	require.NoError(s, err)
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	if person != "" {
		request.Header.Set("Authorization", "Bearer "+person)
	}
	response, err := s.server.Client().Do(request)
	require.NoError(s, err)
	defer response.Body.Close()
	body, err = io.ReadAll(response.Body)
	require.NoError(s, err)
	return response.StatusCode, body
}

func (s service) expect(want int, person, format string, args ...any) {
	s.Helper()
	code, _ := s.send(person, format, args...)
	assert.Equal(s, want, code, "%s: %s", person, fmt.Sprintf(format, args...))
}

func fetch[T any](s service, person, format string, args ...any) (answer T) {
	s.Helper()
	code, body := s.send(person, format, args...)
	require.Equal(s, http.StatusOK, code, "%s: %s", person, fmt.Sprintf(format, args...))
	require.NoError(s, json.Unmarshal(body, &answer))
	return answer
}

func (s service) add(person, kind string, parent int64) int64 {
	s.Helper()
	return fetch[item](s, person, "POST /items/%d/items kind=%s&name=new", parent, kind).ID
}

func (s service) grant(person string, id int64, with, role string) {
	s.Helper()
	s.expect(204, person, "POST /items/%d/shares with=%s&role=%s", id, with, role)
}

// list returns the IDs on one page.
func (s service) list(person, format string, args ...any) (ids []int64) {
	s.Helper()
	for _, it := range fetch[[]item](s, person, format, args...) {
		ids = append(ids, it.ID)
	}
	return ids
}

// stored returns the assignments that usher has in one scope of Acme's, past the service.
func (s service) stored(id int64) (holdings []usher.Holding) {
	for holding, err := range s.engine.Admin().Assignments(s.Context(), usher.AssignmentQuery{Scopes: []string{scopeOf(acme, id)}}) {
		require.NoError(s, err)
		holdings = append(holdings, holding)
	}
	return holdings
}
