package policyfile_test

import (
	"fmt"
	"log"
	"os"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/policyfile"
)

func ExampleLoad() {
	document, err := policyfile.Load(os.DirFS("testdata"), "policies")
	if err != nil {
		log.Fatal(err)
	}
	subject := document.Subjects[0]
	fmt.Println(subject.ID, "is a", subject.Assignments[0].Role)
	fmt.Println("a", document.Roles[0].ID, "may", document.Roles[0].Permissions[0].Action)
	// Output:
	// 007 is a reader
	// a reader may read
}

func ExampleMarshal() {
	data, err := policyfile.Marshal(usher.Document{Roles: []usher.Role{
		{ID: "007", Inherits: []string{"agent"}, Permissions: []usher.Permission{{Action: "*", Resource: "car"}}},
	}})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(string(data))
	// Output:
	// format: 1
	// roles:
	//   - id: "007"
	//     inherits: [agent]
	//     permissions:
	//       - action: "*"
	//         resource: car
}
