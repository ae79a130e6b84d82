roles:
  - id: viewer
    permissions:
      - {action: list, resource: document}
      - action: read
        resource: document
        conditions:
          any:
            - {field: resource.attributes.draft, operator: eq, value: false}
            - &own {field: resource.attributes.owner, operator: eq, value: $subject.id}
  - id: editor
    inherits: [viewer]
    permissions:
      - {action: create, resource: document}
      - {action: delete, resource: document, conditions: *own}
  - id: owner # of one document, whose scope it is given in
    permissions:
      - {action: publish, resource: document}
  - id: admin
    permissions:
      - {action: "*", resource: document}
      - action: "*"
        resource: role
        conditions: {field: resource.id, operator: in, value: [viewer, editor]}
