package cluster

import (
	"bufio"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/rpc"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

const nodeVariable = "USHER_TEST_NODE"

// TestMain lets the test binary be one engine in a process of its own. Otherwise it fails on a goroutine that
// some Close has left behind.
func TestMain(m *testing.M) {
	mode, dsn, isNode := strings.Cut(os.Getenv(nodeVariable), " ")
	if !isNode {
		goleak.VerifyTestMain(m)
	} else if err := serve(mode, dsn); err != nil {
		fmt.Println(err)
	}
}

func serve(mode, dsn string) error {
	db, err := testdb.Database{Dialect: sqlstore.Postgres, DSN: dsn}.Connect()
	if err != nil {
		return err
	}
	store, err := sqlstore.New(context.Background(), db, sqlstore.Postgres)
	if err != nil {
		return err
	}
	var options []usher.Option
	if strings.Contains(mode, "strong") {
		options = append(options, usher.WithStrongConsistency())
	}
	if strings.Contains(mode, "on-demand") {
		options = append(options, onDemand)
	}
	engine, err := usher.New(store, options...)
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	if err := rpc.Register(Node{engine, store, db}); err != nil {
		return err
	}
	fmt.Println(listener.Addr())
	go rpc.Accept(listener)
	_, err = io.Copy(io.Discard, os.Stdin) // until the test is over
	return err
}

func startNode(t *testing.T, mode string, d testdb.Database) *rpc.Client {
	child := exec.CommandContext(t.Context(), os.Args[0])
	child.Env = append(os.Environ(), nodeVariable+"="+mode+" "+d.DSN)
	_, err := child.StdinPipe()
	require.NoError(t, err)
	out, err := child.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, child.Start())
	t.Cleanup(func() { _ = child.Wait() })
	address, _ := bufio.NewReader(out).ReadString('\n')
	client, err := rpc.Dial("tcp", strings.TrimSpace(address))
	require.NoError(t, err, address)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// viaTeam is the last of three subjects. It has no grant of its own: the team gets that, and it joins and leaves the team.
const viaTeam = 2

// Op is a check of a subject, or a write that turns something on or off.
type Op struct {
	Kind    string
	Subject int
	On      bool
	Way     string // of a grant or a membership: "join", "sql", or else through Admin
}

// Node runs operations on its engine.
type Node struct {
	engine *usher.Engine
	store  *sqlstore.Store
	db     *sql.DB
}

// grant commits a moment after it has written, so that transactions commit in another order than they began in.
func (n Node) grant(ctx context.Context, op Op, id string) error {
	if op.Kind == "grant" && op.Subject == viaTeam {
		id = team
	}
	write := func(admin *usher.Admin) error {
		switch {
		case op.Kind == "member" && op.On:
			return admin.AddMember(ctx, team, id)
		case op.Kind == "member":
			return admin.RemoveMember(ctx, team, id)
		case op.On:
			return admin.AssignRole(ctx, id, "editor")
		}
		return admin.RevokeRole(ctx, id, "editor")
	}
	if op.Way == "" {
		return write(n.engine.Admin())
	}
	return n.engine.Admin().Join(ctx, func(ctx context.Context, in func(usher.Adapter) *usher.Admin) error {
		tx, err := n.db.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelRepeatableRead})
		if err != nil {
			return err
		}
		defer tx.Rollback() //nolint:errcheck // it fails after a commit
		switch {
		case op.Way == "join":
			err = write(in(n.store.Tx(tx)))
		case op.Kind == "member" && op.On:
			_, err = tx.ExecContext(ctx, `INSERT INTO usher_members (group_id, member_id) VALUES ($1, $2) ON CONFLICT DO NOTHING`, team, id)
		case op.Kind == "member":
			err = tx.QueryRowContext(ctx, `DELETE FROM usher_members WHERE member_id = $1 RETURNING member_id`, id).Scan(&id)
		case op.On:
			_, err = tx.ExecContext(ctx, `INSERT INTO usher_assignments (subject_id, role_id) VALUES ($1, 'editor') ON CONFLICT DO NOTHING`, id)
		default:
			err = tx.QueryRowContext(ctx, `DELETE FROM usher_assignments WHERE subject_id = $1 RETURNING subject_id`, id).Scan(&id)
		}
		if err != nil {
			return err
		}
		time.Sleep(rand.N(3 * time.Millisecond))
		return tx.Commit()
	})
}

// Do answers whether a check allowed, or a write found what it was to remove.
func (n Node) Do(op Op, result *bool) error {
	ctx, admin, id := context.Background(), n.engine.Admin(), fmt.Sprint("subject-", op.Subject)
	var err error
	switch {
	case op.Kind == "check":
		decision, err := n.engine.Check(ctx, update(id))
		*result = decision.Allowed
		return err
	case op.Kind == "grant" || op.Kind == "member":
		for again := true; again; {
			err = n.grant(ctx, op, id)
			failure, ok := errors.AsType[*pgconn.PgError](err)
			again = ok && strings.HasPrefix(failure.Code, "40") // a serialization failure or a deadlock
		}
	case op.Kind == "permit":
		action := map[bool]string{true: "update", false: "read"}[op.On]
		err = admin.SaveRole(ctx, usher.Role{ID: "base", Permissions: []usher.Permission{{Action: action, Resource: "post"}}})
	case op.Kind == "inherit":
		err = admin.SaveRole(ctx, usher.Role{ID: "editor", Inherits: map[bool][]string{true: {"base"}}[op.On]})
	case op.On:
		err = admin.SavePolicy(ctx, usher.Policy{ID: "freeze", Rules: []usher.Rule{
			{ID: "all", Effect: usher.Deny, Actions: []string{"*"}, Resources: []string{"*"}},
		}})
	default:
		err = admin.DeletePolicy(ctx, "freeze")
	}
	if *result = err == nil; errors.Is(err, usher.ErrNotFound) || errors.Is(err, sql.ErrNoRows) {
		return nil
	}
	return err
}

type state struct {
	granted                           [3]bool
	member, inherits, permits, frozen bool
}

var model = porcupine.Model{
	Init: func() any { return state{inherits: true, permits: true} },
	Step: func(before, input, output any) (bool, any) {
		s, op, want := before.(state), input.(Op), true
		switch op.Kind {
		case "check":
			want = s.granted[op.Subject] && (op.Subject != viaTeam || s.member) && s.inherits && s.permits && !s.frozen
		case "grant":
			want, s.granted[op.Subject] = op.On || s.granted[op.Subject], op.On
		case "member":
			want, s.member = op.On || s.member, op.On
		case "permit":
			s.permits = op.On
		case "inherit":
			s.inherits = op.On
		default:
			want, s.frozen = op.On || s.frozen, op.On
		}
		return output == want, s
	},
}

// history runs a writer and two checkers against each of three processes. The editor has its permission from the
// role "base".
func history(t *testing.T, mode string) (operations []porcupine.Operation, allowed int) {
	d := testdb.New(t, sqlstore.Postgres)
	require.NoError(t, newEngine(t, d.Store(t)).Admin().Apply(t.Context(), usher.Document{Roles: []usher.Role{
		{ID: "base", Permissions: []usher.Permission{{Action: "update", Resource: "post"}}}, {ID: "editor", Inherits: []string{"base"}},
	}}))
	nodes := []*rpc.Client{startNode(t, mode, d), startNode(t, mode, d), startNode(t, mode, d)}
	var mu sync.Mutex
	var wg sync.WaitGroup
	began := time.Now()
	for client := range 9 {
		wg.Go(func() {
			r := rand.New(rand.NewPCG(uint64(client), 0))
			for range 250 {
				op := Op{Kind: "check", Subject: r.IntN(3)}
				if client < 3 && r.IntN(2) == 0 {
					op.Kind = []string{"grant", "grant", "member", "permit", "inherit", "freeze"}[r.IntN(6)]
					op.On = (r.IntN(5) > 0) != (op.Kind == "freeze") // so that about a third of the checks allow
					op.Way = []string{"", "join", "sql"}[r.IntN(3)]
					if op.Kind == "member" {
						op.Subject = viaTeam
					}
				}
				var result bool
				call := time.Since(began)
				err := nodes[client%3].Call("Node.Do", op, &result)
				done := time.Since(began)
				if !assert.NoError(t, err) {
					return
				}
				mu.Lock()
				operations = append(operations, porcupine.Operation{ClientId: client, Input: op, Call: int64(call), Output: result, Return: int64(done)})
				if result && op.Kind == "check" {
					allowed++
				}
				mu.Unlock()
			}
		})
	}
	wg.Wait()
	return operations, allowed
}

func TestStrongConsistencyIsLinearizable(t *testing.T) {
	for _, mode := range []string{"strong", "strong,on-demand"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			operations, allowed := history(t, mode)
			assert.Equal(t, porcupine.Ok, porcupine.CheckOperationsTimeout(model, operations, time.Minute))
			assert.Greater(t, allowed, 100, "too few allows to mean much")
		})
	}
}

func TestWithoutStrongConsistencyTheSameRunIsNot(t *testing.T) {
	operations, _ := history(t, "default")
	assert.Equal(t, porcupine.Illegal, porcupine.CheckOperationsTimeout(model, operations, time.Minute))
}
