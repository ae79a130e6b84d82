// Package proxy is for tests: a TCP proxy on loopback that can fail the way a network does, so that no shared
// server has to be stopped.
package proxy

import (
	"net"
	"sync"
	"testing"
)

// Proxy passes connections on to one target.
type Proxy struct {
	listener net.Listener
	wg       sync.WaitGroup

	mu      sync.Mutex
	changed *sync.Cond
	down    bool
	silent  bool
	links   map[*link]bool
}

type link struct {
	client, server net.Conn
	dead           bool // silent for good, like a connection that a firewall has forgotten
	closed         bool
}

// Start returns a proxy to target, which is closed with the test.
func Start(t testing.TB, target string) *Proxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := &Proxy{listener: listener, links: map[*link]bool{}}
	p.changed = sync.NewCond(&p.mu)
	p.wg.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			p.connect(client, target)
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		p.Down()
		p.wg.Wait()
	})
	return p
}

// Addr returns the host and port to connect to.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

func (p *Proxy) connect(client net.Conn, target string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.down {
		if server, err := net.Dial("tcp", target); err == nil {
			l := &link{client: client, server: server, dead: p.silent}
			p.links[l] = true
			p.wg.Go(func() { p.copy(l, server, client) })
			p.wg.Go(func() { p.copy(l, client, server) })
			return
		}
	}
	_ = client.Close()
}

func (p *Proxy) copy(l *link, to, from net.Conn) {
	buffer := make([]byte, 32<<10)
	for {
		n, err := from.Read(buffer)
		p.mu.Lock()
		for l.dead && !l.closed {
			p.changed.Wait()
		}
		p.mu.Unlock()
		if _, failed := to.Write(buffer[:n]); err != nil || failed != nil {
			p.mu.Lock()
			p.close(l)
			p.mu.Unlock()
			return
		}
	}
}

func (p *Proxy) close(l *link) {
	_, _ = l.client.Close(), l.server.Close()
	l.closed = true
	delete(p.links, l)
	p.changed.Broadcast()
}

func (p *Proxy) set(down, silent bool, each func(*link)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.down, p.silent = down, silent
	for l := range p.links {
		each(l)
	}
}

// Down closes every connection, and each new one until Up.
func (p *Proxy) Down() { p.set(true, false, p.close) }

// Silence makes every connection, and each new one until Up, pass nothing on ever again, without closing it.
func (p *Proxy) Silence() { p.set(false, true, func(l *link) { l.dead = true }) }

// Up lets new connections work again.
func (p *Proxy) Up() { p.set(false, false, func(*link) {}) }
