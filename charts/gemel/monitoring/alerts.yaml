# Prometheus rules. Each drops the labels of the replica that was scraped, so an alert outlasts a change of leader.
# They are tested in operator/tests/alerts.yaml.
groups:
  - name: gemel-groups
    rules:
      - alert: GemelGroupUnavailable
        expr: |
          max by (namespace, group) (gemel_group_ready) == 0
          and on (namespace, group) gemel_group_epoch
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Group {{ $labels.namespace }}/{{ $labels.group }} does not serve I/O.
          runbook_url: docs/runbooks.md#gemelgroupunavailable
      - alert: GemelGroupNotProtected
        expr: max by (namespace, group) (gemel_group_protected) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Group {{ $labels.namespace }}/{{ $labels.group }} is not protected against the loss of its active site.
          runbook_url: docs/runbooks.md#gemelgroupnotprotected
      - alert: GemelReplicatorDown
        expr: max by (namespace, group, site) (gemel_replicator_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Group {{ $labels.namespace }}/{{ $labels.group }} has no replicator that answers at site {{ $labels.site }}.
          runbook_url: docs/runbooks.md#gemelreplicatordown
      - alert: GemelDiskFault
        expr: max by (namespace, group, site) (gemel_replicator_disk_fault) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Group {{ $labels.namespace }}/{{ $labels.group }} has a failing disk at site {{ $labels.site }}.
          runbook_url: docs/runbooks.md#gemeldiskfault
      - alert: GemelLagHigh
        expr: |
          max by (namespace, group) (gemel_replicator_lag_seconds and gemel_replicator_streaming == 1)
          > max by (namespace, group) (gemel_group_max_lag_seconds) / 2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Group {{ $labels.namespace }}/{{ $labels.group }} lags by {{ $value | humanizeDuration }}, over half of maxLag.
          runbook_url: docs/runbooks.md#gemellaghigh
      - alert: GemelJournalFilling
        expr: |
          max by (namespace, group) (gemel_replicator_backlog_bytes / gemel_replicator_journal_bytes)
          > max by (namespace, group) (gemel_group_high_water_ratio) * 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Group {{ $labels.namespace }}/{{ $labels.group }} has a backlog of {{ $value | humanizePercentage }} of its journal.
          runbook_url: docs/runbooks.md#gemeljournalfilling
      - alert: GemelCopyStalled
        expr: |
          max by (namespace, group, site) (gemel_replicator_missing_bytes) > 0
          and max by (namespace, group, site) (changes(gemel_replicator_missing_bytes[5m])) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Group {{ $labels.namespace }}/{{ $labels.group }} makes no progress in its copy to site {{ $labels.site }}.
          runbook_url: docs/runbooks.md#gemelcopystalled
      - alert: GemelCopiesDiffer
        expr: max by (namespace, group) (gemel_group_unrepaired_bytes) > 0
        labels: {severity: critical}
        annotations:
          summary: Group {{ $labels.namespace }}/{{ $labels.group }} has copies that differ in {{ $value | humanize1024 }}B.
          runbook_url: docs/runbooks.md#gemelcopiesdiffer
  - name: gemel-volumes
    rules:
      - alert: GemelPairNotReady
        expr: |
          count by (namespace, group) (max by (namespace, group, pair) (gemel_pair_ready) == 0)
          unless on (namespace, group) gemel_group_ready == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Group {{ $labels.namespace }}/{{ $labels.group }} has pairs that are not Ready: {{ $value }}."
          runbook_url: docs/runbooks.md#gemelpairnotready
      - alert: GemelDeviceFailed
        expr: |
          max by (namespace, group, pair) (gemel_pair_device_failures_total)
          > max by (namespace, group, pair) (gemel_pair_device_failures_total offset 15m)
        labels: {severity: warning}
        annotations:
          summary: The device of pair {{ $labels.namespace }}/{{ $labels.pair }} failed under its application.
          runbook_url: docs/runbooks.md#gemeldevicefailed
      - alert: GemelShadowNotReady
        expr: |
          max by (namespace, shadow) (gemel_shadow_ready) == 0
          unless on (namespace, shadow) changes(gemel_shadow_copied_ratio[15m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Shadow {{ $labels.namespace }}/{{ $labels.shadow }} does not reach the state in its spec.
          runbook_url: docs/runbooks.md#gemelshadownotready
      - alert: GemelBinderDisconnected
        expr: max by (namespace, group, site, node) (gemel_binder_connected) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Group {{ $labels.namespace }}/{{ $labels.group }} has no session from node {{ $labels.node }} to site {{ $labels.site }}.
          runbook_url: docs/runbooks.md#gemelbinderdisconnected
      - alert: GemelNodePluginDown
        expr: max by (node) (gemel_node_plugin_ready) == 0 or max by (node) (gemel_node_keeper_ready) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The plugin or the keeper on node {{ $labels.node }} is not ready.
          runbook_url: docs/runbooks.md#gemelnodeplugindown
  - name: gemel-plans
    rules:
      - alert: GemelPlanNotReady
        expr: |
          max by (namespace, plan) (gemel_plan_ready) == 0
          or max by (namespace, plan) (gemel_plan_automatic_ready) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Plan {{ $labels.namespace }}/{{ $labels.plan }} could not swap now.
          runbook_url: docs/runbooks.md#gemelplannotready
      - alert: GemelSwapStuck
        expr: max by (namespace, plan) (gemel_plan_swapping) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Plan {{ $labels.namespace }}/{{ $labels.plan }} has a swap that does not end.
          runbook_url: docs/runbooks.md#gemelswapstuck
      - alert: GemelFailedOver
        expr: time() - max by (namespace, plan) (gemel_plan_last_automatic_timestamp_seconds) < 3600
        labels: {severity: warning}
        annotations:
          summary: Plan {{ $labels.namespace }}/{{ $labels.plan }} has failed over by itself.
          runbook_url: docs/runbooks.md#gemelfailedover
      - alert: GemelWritesLost
        expr: |
          max by (namespace, plan) (gemel_plan_last_lost_writes) > 0
          and on (namespace, plan) time() - gemel_plan_last_swap_timestamp_seconds < 86400
        labels: {severity: critical}
        annotations:
          summary: "Plan {{ $labels.namespace }}/{{ $labels.plan }} lost writes in its last failover: {{ $value }}."
          runbook_url: docs/runbooks.md#gemelwriteslost
      - alert: GemelPlanDamaged
        expr: max by (namespace, plan) (gemel_plan_damaged) == 1
        labels: {severity: warning}
        annotations:
          summary: Plan {{ $labels.namespace }}/{{ $labels.plan }} has members that were forced against its decision.
          runbook_url: docs/runbooks.md#gemelplandamaged
  - name: gemel-structures
    rules:
      - alert: GemelStructureLost
        expr: max by (namespace, structure) (gemel_structure_lost) == 1
        labels: {severity: critical}
        annotations:
          summary: Structure {{ $labels.namespace }}/{{ $labels.structure }} has lost both instances.
          runbook_url: docs/runbooks.md#gemelstructurelost
      - alert: GemelStructureUnavailable
        expr: |
          max by (namespace, structure) (gemel_structure_ready) == 0
          and on (namespace, structure) gemel_structure_lost == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Structure {{ $labels.namespace }}/{{ $labels.structure }} does not serve its clients.
          runbook_url: docs/runbooks.md#gemelstructureunavailable
      - alert: GemelStructureNotProtected
        expr: max by (namespace, structure) (gemel_structure_protected) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Structure {{ $labels.namespace }}/{{ $labels.structure }} is not held at both sites.
          runbook_url: docs/runbooks.md#gemelstructurenotprotected
      - alert: GemelStructureNearlyFull
        expr: |
          max by (namespace, structure) (gemel_facility_used_bytes)
          / max by (namespace, structure) (gemel_structure_size_bytes) > 0.9
          unless on (namespace, structure) gemel_structure_info{type="Cache"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Structure {{ $labels.namespace }}/{{ $labels.structure }} is {{ $value | humanizePercentage }} full.
          runbook_url: docs/runbooks.md#gemelstructurenearlyfull
  - name: gemel-operator
    rules:
      - alert: GemelNoLeader
        expr: absent(gemel_leader == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No Gemel operator leads, or none is scraped.
          runbook_url: docs/runbooks.md#gemelnoleader
      - alert: GemelApiWritesFailing
        expr: sum(rate(gemel_api_write_failures_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The API server keeps refusing Gemel's writes.
          runbook_url: docs/runbooks.md#gemelapiwritesfailing
      - alert: GemelObjectUnreadable
        expr: max by (namespace, kind, name) (gemel_object_unreadable)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The operator cannot read {{ $labels.kind }} {{ $labels.namespace }}/{{ $labels.name }}.
          runbook_url: docs/runbooks.md#gemelobjectunreadable
      - alert: GemelCertificateExpiring
        expr: |
          max by (namespace, secret) (
            gemel_certificate_expiry_timestamp_seconds
            < on (instance) group_left () gemel_authority_expiry_timestamp_seconds
          ) - time() < scalar(max(gemel_certificate_lifetime_seconds)) / 2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The certificate in Secret {{ $labels.namespace }}/{{ $labels.secret }} is not being renewed.
          runbook_url: docs/runbooks.md#gemelcertificateexpiring
      - alert: GemelAuthorityExpiring
        expr: |
          max(gemel_authority_expiry_timestamp_seconds) - time()
          < clamp_max(max(gemel_certificate_lifetime_seconds) / 2, 14 * 86400)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The authority that signs Gemel's certificates expires in {{ $value | humanizeDuration }}.
          runbook_url: docs/runbooks.md#gemelauthorityexpiring
