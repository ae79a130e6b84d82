module github.com/usher-authz/usher/examples

go 1.26

require (
	github.com/stretchr/testify v1.12.1
	github.com/usher-authz/usher v0.0.0-00010101000000-000000000000
)

require (
	github.com/hashicorp/golang-lru/v2 v2.0.7 // indirect
	go.yaml.in/yaml/v3 v3.0.5 // indirect
)

replace github.com/usher-authz/usher => ../
