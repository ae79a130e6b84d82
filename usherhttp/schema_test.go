package usherhttp_test

import (
	"log/slog"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/usherhttp"
)

func TestARequestThatDoesNotFitTheSchemaIsTheServicesFault(t *testing.T) {
	schema, err := usher.ParseSchema([]byte(`{"resources": {"post": {"actions": ["read", "secret-edit"]}}}`))
	require.NoError(t, err)
	engine, err := usher.New(newStore(t), usher.WithSchema(schema))
	require.NoError(t, err)
	defer engine.Close()
	var log strings.Builder
	guard := usherhttp.Guard{
		Engine: engine, Subject: usherhttp.Header("User"), Scope: usherhttp.PathValue("tenant"), Logger: slog.New(slog.NewTextHandler(&log, nil)),
	}
	handler := route(guard.Require(byMethod, post)(reached))

	assert.Equal(t, "reached", send(handler, "GET /acme/1", "User", "ana").Body.String())
	for _, line := range []string{"PUT /acme/1", "PUT /acme/a%20b"} {
		log.Reset()
		w := send(handler, line, "User", "ana")
		assert.Equal(t, http.StatusInternalServerError, w.Code)
		assert.NotContains(t, w.Body.String(), "secret")
		assert.Contains(t, log.String(), `unknown action \"update\" for type \"post\"`)
	}
}
