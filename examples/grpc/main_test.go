package main

func Example() {
	main()
	// Output:
	// ana: OK
	//   span /grpc.health.v1.Health/Check: allowed
	// ben: PermissionDenied
	//   span /grpc.health.v1.Health/Check: nothing-allowed
}
