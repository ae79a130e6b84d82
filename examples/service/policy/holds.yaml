policies:
  - id: holds
    rules:
      - id: legal-hold
        effect: deny
        actions: [delete]
        resources: [document]
        conditions:
          all:
            - {field: resource.attributes.hold, operator: exists}
            - {field: resource.attributes.hold, operator: eq, value: true}
