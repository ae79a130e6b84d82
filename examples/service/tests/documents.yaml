subjects:
  - {id: admin, assignments: [{role: admin, scope: acme}]}
  - {id: editor, assignments: [{role: editor, scope: acme}]}
  - {id: author, assignments: [{role: owner, scope: acme/doc:notes}]}
cases:
  - {subject: author, action: publish, resource: {type: document}, scope: acme/doc:notes, expect: allow}
  - name: a draft is for its owner
    subject: editor
    action: read
    resource: {type: document, attributes: {draft: true, owner: editor}}
    scope: acme
    expect: allow
  - name: and for no other editor
    subject: editor
    action: read
    resource: {type: document, attributes: {draft: true, owner: someone}}
    scope: acme
    expect: deny
  - {subject: editor, action: create, resource: {type: document}, scope: acme, expect: allow}
  - {subject: editor, action: create, resource: {type: document}, scope: globex, expect: deny}
  - name: a hold beats an admin
    subject: admin
    action: delete
    resource: {type: document, attributes: {hold: true}}
    scope: acme
    expect: deny
    rule: legal-hold
  - {subject: admin, action: assign, resource: {type: role, id: editor}, scope: acme, expect: allow}
  - {subject: admin, action: assign, resource: {type: role, id: admin}, scope: acme, expect: deny}
