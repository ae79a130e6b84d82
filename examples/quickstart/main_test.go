package main

func Example() {
	main()
	// Output:
	// ana updates a post                 allowed by role "editor"
	// ana deletes it                     denied by policy "archive", rule "keep-posts"
	// right after a revoke               denied: nothing allowed it
	// granted behind the engine's back   denied: nothing allowed it
	// after InvalidateSubject            allowed by role "editor"
}
