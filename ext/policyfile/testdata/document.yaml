# The same document as document.json.
format: 1
roles:
  - id: Author
    name: Autor 🖋
    inherits: [viewer]
    metadata: {Owner: news}
    permissions:
      - action: update
        resource: post
        scope: acme
        conditions: {field: resource.attributes.owner, operator: eq, value: $subject.id}
  - id: viewer
    description: >-
      Reads.
    scope: "*"
    permissions:
      - {action: read, resource: post}
---
policies:
  - id: holds
    algorithm: highest-priority
    targets: {resources: [post], roles: [viewer]}
    rules:
      - id: legal-hold
        effect: deny # whatever a role allows
        priority: 10
        actions: [update, delete]
        resources: ["*"]
        conditions:
          all:
            - &held {field: resource.attributes.hold, operator: exists}
            - none:
                - <<: *held
                  operator: eq
                  value: false
subjects:
  - id: zoë
    attributes:
      Team: news
      n: 9007199254740993
      tags: [0.5, null, {}]
    assignments:
      - role: Author
        scope: acme
        until: 2130-01-01
