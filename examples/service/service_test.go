package main

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// instance is the service, running in the test's process on a port of its own.
type instance struct {
	t      *testing.T
	url    string
	client *http.Client
	stop   func()

	mu  sync.Mutex
	log strings.Builder
}

func (in *instance) Write(line []byte) (int, error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.log.Write(line)
}

// await returns the first match in the log.
func (in *instance) await(pattern string) (match string) {
	in.t.Helper()
	wanted := regexp.MustCompile(pattern)
	assert.Eventually(in.t, func() bool {
		in.mu.Lock()
		defer in.mu.Unlock()
		match = wanted.FindString(in.log.String())
		return match != ""
	}, time.Minute, 5*time.Millisecond, "the log lacks %s", pattern)
	return match
}

func start(t *testing.T, c config) *instance {
	in := &instance{t: t, client: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}}}
	c.addr = "127.0.0.1:0"
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error, 1)
	go func() { done <- run(ctx, c, slog.New(withCaller{slog.NewTextHandler(in, nil)})) }()
	in.stop = sync.OnceFunc(func() {
		cancel()
		in.client.CloseIdleConnections()
		assert.NoError(t, <-done)
	})
	t.Cleanup(in.stop)
	in.url = in.await(`http://127\S+`)
	require.NotEmpty(t, in.url)
	if c.redis != "" {
		in.await("the bus is live")
	}
	return in
}

// send takes "METHOD /path", and headers as names and values.
func (in *instance) send(user, line, body string, headers ...string) (code int, revision string) {
	method, path, _ := strings.Cut(line, " ")
	request, _ := http.NewRequest(method, in.url+path, strings.NewReader(body))
	headers = append(headers, "Authorization", "Bearer "+user)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := in.client.Do(request)
	if !assert.NoError(in.t, err) {
		return 0, ""
	}
	defer response.Body.Close()
	_, _ = io.Copy(io.Discard, response.Body)
	return response.StatusCode, response.Header.Get(revisionHeader)
}

func (in *instance) code(user, line string, headers ...string) int {
	code, _ := in.send(user, line, "", headers...)
	return code
}

func onSQLite(t *testing.T) config {
	return config{sqlite: filepath.Join(t.TempDir(), "service.db"), secret: "demo", poll: time.Second}
}

func onPostgresAndRedis(t *testing.T) config {
	if os.Getenv("USHER_TEST_POSTGRES") == "" || os.Getenv("USHER_TEST_REDIS") == "" {
		t.Skip("USHER_TEST_POSTGRES or USHER_TEST_REDIS is not set")
	}
	address, err := url.Parse(os.Getenv("USHER_TEST_POSTGRES"))
	require.NoError(t, err)
	db, err := sql.Open("pgx", address.String())
	require.NoError(t, err)
	name := "usher_test_" + strings.ToLower(rand.Text())
	_, err = db.Exec("CREATE SCHEMA " + name)
	require.NoError(t, err)
	t.Cleanup(func() {
		_, err := db.Exec("DROP SCHEMA " + name + " CASCADE")
		assert.NoError(t, errors.Join(err, db.Close()))
	})
	query := address.Query()
	query.Set("search_path", name)
	address.RawQuery = query.Encode()
	return config{postgres: address.String(), redis: os.Getenv("USHER_TEST_REDIS"), channel: name, secret: "demo", poll: time.Second}
}

func eachSetUp(t *testing.T, test func(*testing.T, config)) {
	t.Run("sqlite", func(t *testing.T) { test(t, onSQLite(t)) })
	t.Run("postgres and redis", func(t *testing.T) { test(t, onPostgresAndRedis(t)) })
}

func TestTheWalkThroughInTheREADME(t *testing.T) {
	for _, tool := range []string{"bash", "curl", "openssl"} {
		if _, err := exec.LookPath(tool); err != nil {
			t.Skip(err)
		}
	}
	readme, err := os.ReadFile("README.md")
	require.NoError(t, err)
	var script, want string
	for _, block := range regexp.MustCompile("(?s)```console\n(.*?)```").FindAllStringSubmatch(string(readme), -1) {
		for line := range strings.Lines(block[1]) {
			if command, ok := strings.CutPrefix(line, "$ "); ok {
				script += command
			} else {
				want += line
			}
		}
	}
	eachSetUp(t, func(t *testing.T, c config) {
		in := start(t, c)
		shell := exec.CommandContext(t.Context(), "bash", "-c", strings.Replace(script, "http://127.0.0.1:8080", in.url, 1))
		shell.Env = append(os.Environ(), "no_proxy=127.0.0.1")
		got, err := shell.CombinedOutput()
		require.NoError(t, err, "%s", got)
		assert.Equal(t, want, string(got))
		in.await(regexp.MustCompile("```text\n(.*)").FindStringSubmatch(string(readme))[1])
	})
}

const handbook = "GET /tenants/acme/documents/handbook"

// Each member is granted and revoked on one instance, and at once tried there and, with the revision, on another.
// Readers keep loads of the same members under way on both.
func TestUnderLoadNothingFailsAndNoRevokeIsLate(t *testing.T) {
	eachSetUp(t, func(t *testing.T, c config) {
		const members, rounds = 6, 25
		instances := []*instance{start(t, c), start(t, c)}
		var writers, readers sync.WaitGroup
		ctx, stop := context.WithCancel(t.Context())
		for i := range members {
			user, here, there := fmt.Sprint("member-", i), instances[i%2], instances[1-i%2]
			readers.Go(func() {
				for n := 0; ctx.Err() == nil; n++ {
					line := []string{handbook, "GET /tenants/acme/documents"}[n/2%2]
					assert.Contains(t, []int{200, 403}, instances[n%2].code(user, line))
				}
			})
			writers.Go(func() {
				for n := range 2 * rounds {
					method, want := []string{"PUT", "DELETE"}[n%2], []int{200, 403}[n%2]
					code, revision := here.send("ana", method+" /tenants/acme/members/"+user+"/roles/viewer", "")
					assert.Equal(t, http.StatusNoContent, code)
					assert.Equal(t, want, here.code(user, handbook))
					assert.Equal(t, want, there.code(user, handbook, revisionHeader, revision))
				}
			})
		}
		writers.Wait()
		stop()
		readers.Wait()
	})
}

func TestTheWebhookClearsAUserOnEveryInstance(t *testing.T) {
	eachSetUp(t, func(t *testing.T, c config) {
		c.poll = 0
		instances := []*instance{start(t, c)}
		if c.redis != "" {
			instances = append(instances, start(t, c))
			// Its start-up is news to the first, which must have heard it before it caches ben.
			require.Equal(t, 204, instances[1].code("ana", "PUT /tenants/acme/members/dee/roles/viewer"))
			require.Equal(t, 200, instances[0].code("dee", handbook))
			require.Equal(t, 204, instances[1].code("ana", "DELETE /tenants/acme/members/dee/roles/viewer"))
			require.Eventually(t, func() bool { return instances[0].code("dee", handbook) == 403 }, 30*time.Second, time.Millisecond)
		}
		for _, in := range instances {
			require.Equal(t, 200, in.code("ben", handbook))
		}
		db, err := openDatabase(t.Context(), c)
		require.NoError(t, err)
		defer db.Close()
		_, err = db.Exec(`DELETE FROM usher_assignments WHERE subject_id = 'ben'`)
		require.NoError(t, err)

		call := func(secret, body string) int {
			mac := hmac.New(sha256.New, []byte(secret))
			mac.Write([]byte(body))
			code, _ := instances[0].send("", "POST /webhooks/permissions-changed", body, "Signature", hex.EncodeToString(mac.Sum(nil)))
			return code
		}
		require.Equal(t, 403, call("guess", `{"user": "ben"}`))
		require.Equal(t, 400, call("demo", `{}`))
		require.Equal(t, 200, instances[0].code("ben", handbook), "still cached")
		require.Equal(t, 204, call("demo", `{"user": "ben"}`))
		for _, in := range instances {
			require.Eventually(t, func() bool { return in.code("ben", handbook) == 403 }, 30*time.Second, time.Millisecond)
		}
	})
}

func TestBadInputIsNoServerError(t *testing.T) {
	eachSetUp(t, func(t *testing.T, c config) {
		in := start(t, c)
		for line, want := range map[string]int{
			"GET /tenants/acme/documents/%00": 400, "GET /tenants/%ff/documents/a": 400, "GET /tenants/acme/documents?after=%ff": 400,
			"GET /tenants/acme/documents/gone": 404, "DELETE /tenants/acme/documents/gone": 404, "POST /tenants/acme/documents": 400,
			"PUT /tenants/acme/members/%00/roles/viewer": 400, "DELETE /tenants/acme/members/nobody/roles/viewer": 404,
		} {
			assert.Equal(t, want, in.code("ana", line), line)
		}
		assert.Equal(t, 403, in.code("\xff", handbook))
		assert.Equal(t, 403, in.code("cy", "GET /tenants/acme/documents/gone"))
	})
}

func TestOwnerComesAndGoesWithTheDocument(t *testing.T) {
	eachSetUp(t, func(t *testing.T, c config) {
		in := start(t, c)
		create := func(user string) int {
			code, _ := in.send(user, "POST /tenants/acme/documents", `{"id": "notes", "draft": true}`)
			return code
		}
		const publish = "POST /tenants/acme/documents/notes/publish"
		require.Equal(t, 201, create("ben"))
		require.Equal(t, 204, in.code("ben", publish))
		require.Equal(t, 204, in.code("ben", "DELETE /tenants/acme/documents/notes"))
		require.Equal(t, 201, create("ana"))
		require.Equal(t, 409, create("ben"))
		assert.Equal(t, 403, in.code("ben", publish))
		assert.Equal(t, 204, in.code("ana", "DELETE /tenants/acme/documents/handbook"), "it has no owner's role to revoke")
	})
}

func TestARestartUndoesNoRevoke(t *testing.T) {
	c := onSQLite(t)
	first := start(t, c)
	require.Equal(t, 204, first.code("ana", "DELETE /tenants/acme/members/ben/roles/editor"))
	first.stop()
	c.secret = ""
	second := start(t, c)
	assert.Equal(t, 403, second.code("ben", handbook))
	assert.Equal(t, 404, second.code("", "POST /webhooks/permissions-changed"), "there is no webhook without a secret")
}

func TestShutdownLetsARequestFinish(t *testing.T) {
	in := start(t, onSQLite(t))
	body, writer := io.Pipe()
	request, err := http.NewRequest(http.MethodPost, in.url+"/tenants/acme/documents", body)
	require.NoError(t, err)
	request.Header.Set("Authorization", "Bearer ben")
	go func() {
		in.await("action=create")
		go in.stop()
		assert.Eventually(t, func() bool {
			conn, err := net.Dial("tcp", request.URL.Host)
			return err != nil || conn.Close() != nil
		}, time.Minute, time.Millisecond)
		fmt.Fprint(writer, `{"id": "late"}`)
		_ = writer.Close()
	}()
	response, err := in.client.Do(request)
	require.NoError(t, err)
	defer response.Body.Close()
	assert.Equal(t, http.StatusCreated, response.StatusCode)
}
