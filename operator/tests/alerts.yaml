# Tests of the chart's alert rules, for promtool. In each, whatever is named "fine" must stay silent.
rule_files: [../../charts/gemel/monitoring/alerts.yaml]
evaluation_interval: 1m

tests:
  - name: an outage pages, through a change of leader, and neither a pause nor a new group does
    interval: 1m
    input_series:
      - {series: 'gemel_group_ready{namespace="shop",group="bank",instance="a"}', values: 1 0 0 stale}
      - {series: 'gemel_group_epoch{namespace="shop",group="bank",instance="a"}', values: 1 1 1 stale}
      - {series: 'gemel_group_ready{namespace="shop",group="bank",instance="b"}', values: _ _ _ 0 1}
      - {series: 'gemel_group_epoch{namespace="shop",group="bank",instance="b"}', values: _ _ _ 1 1}
      - {series: 'gemel_group_ready{namespace="shop",group="fine"}', values: 1 1 0 1 1}
      - {series: 'gemel_group_epoch{namespace="shop",group="fine"}', values: 1x4}
      - {series: 'gemel_group_ready{namespace="shop",group="fine-and-new"}', values: 0x4}
    alert_rule_test:
      - {alertname: GemelGroupUnavailable, eval_time: 2m}
      - alertname: GemelGroupUnavailable
        eval_time: 3m
        exp_alerts:
          - exp_labels: {namespace: shop, group: bank, severity: critical}
            exp_annotations:
              summary: Group shop/bank does not serve I/O.
              runbook_url: docs/runbooks.md#gemelgroupunavailable
      - {alertname: GemelGroupUnavailable, eval_time: 4m}

  - name: groups
    interval: 1m
    input_series:
      - {series: gemel_leader, values: 1x20}
      - {series: 'gemel_group_protected{group="bare"}', values: 0x20}
      - {series: 'gemel_group_protected{group="fine"}', values: 1x10 0x9}
      - {series: 'gemel_replicator_up{group="silent",site="west"}', values: 0x20}
      - {series: 'gemel_replicator_up{group="fine",site="west"}', values: 1x17 0x2}
      - {series: 'gemel_replicator_disk_fault{group="full",site="east"}', values: 1x20}
      - {series: 'gemel_replicator_disk_fault{group="fine",site="east"}', values: 0x20}
      - {series: 'gemel_group_max_lag_seconds{group="slow"}', values: 30x20}
      - {series: 'gemel_replicator_lag_seconds{group="slow",site="east"}', values: 16x20}
      - {series: 'gemel_replicator_streaming{group="slow",site="east"}', values: 1x20}
      - {series: 'gemel_group_max_lag_seconds{group="fine"}', values: 60x20}
      - {series: 'gemel_replicator_lag_seconds{group="fine",site="east"}', values: 16x20}
      - {series: 'gemel_replicator_streaming{group="fine",site="east"}', values: 1x20}
      - {series: 'gemel_group_high_water_ratio{group="busy"}', values: 0.5x20}
      - {series: 'gemel_replicator_journal_bytes{group="busy",site="east"}', values: 100x20}
      - {series: 'gemel_replicator_backlog_bytes{group="busy",site="east"}', values: 41x20}
      - {series: 'gemel_group_high_water_ratio{group="fine"}', values: 0.9x20}
      - {series: 'gemel_replicator_journal_bytes{group="fine",site="east"}', values: 100x20}
      - {series: 'gemel_replicator_backlog_bytes{group="fine",site="east"}', values: 41x20}
      - {series: 'gemel_replicator_missing_bytes{group="stuck",site="west"}', values: 900x20}
      - {series: 'gemel_replicator_missing_bytes{group="fine",site="west"}', values: 900-1x20}
      - {series: 'gemel_replicator_missing_bytes{group="fine",site="east"}', values: 0x20}
      - {series: 'gemel_group_unrepaired_bytes{group="rotten"}', values: 4096x20}
      - {series: 'gemel_group_unrepaired_bytes{group="fine"}', values: 4096x18 0x1}
    promql_expr_test:
      - expr: &firing sum without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="GemelGroupNotProtected",group="bare"}'}
          - {value: 1, labels: '{alertname="GemelReplicatorDown",group="silent",site="west"}'}
          - {value: 1, labels: '{alertname="GemelDiskFault",group="full",site="east"}'}
          - {value: 1, labels: '{alertname="GemelLagHigh",group="slow"}'}
          - {value: 1, labels: '{alertname="GemelJournalFilling",group="busy"}'}
          - {value: 1, labels: '{alertname="GemelCopyStalled",group="stuck",site="west"}'}
          - {value: 1, labels: '{alertname="GemelCopiesDiffer",group="rotten"}'}

  - name: pairs, shadows and nodes
    interval: 1m
    input_series:
      - {series: gemel_leader, values: 1x20}
      - {series: 'gemel_group_ready{group="bank"}', values: 1x20}
      - {series: 'gemel_pair_ready{group="bank",pair="data"}', values: 0x20}
      - {series: 'gemel_pair_ready{group="bank",pair="wal"}', values: 0x20}
      - {series: 'gemel_group_ready{group="fine-and-new"}', values: 0x20}
      - {series: 'gemel_pair_ready{group="fine-and-new",pair="data"}', values: 0x20}
      - {series: 'gemel_pair_device_failures_total{pair="data"}', values: 3x10 4x9}
      - {series: 'gemel_pair_device_failures_total{pair="fine"}', values: 3 4x19}
      - {series: 'gemel_shadow_ready{shadow="stuck"}', values: 0x20}
      - {series: 'gemel_shadow_ready{shadow="fine"}', values: 0x20}
      - {series: 'gemel_shadow_copied_ratio{shadow="fine"}', values: 0+0.01x20}
      - {series: 'gemel_binder_connected{site="west",node="cut"}', values: 0x20}
      - {series: 'gemel_binder_connected{site="west",node="fine"}', values: 1x20}
      - {series: 'gemel_node_plugin_ready{node="no-plugin"}', values: 0x20}
      - {series: 'gemel_node_plugin_ready{node="no-keeper"}', values: 1x20}
      - {series: 'gemel_node_keeper_ready{node="no-keeper"}', values: 0x20}
      - {series: 'gemel_node_plugin_ready{node="fine"}', values: 1x18 0x1}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="GemelPairNotReady",group="bank"}'}
          - {value: 1, labels: '{alertname="GemelDeviceFailed",pair="data"}'}
          - {value: 1, labels: '{alertname="GemelShadowNotReady",shadow="stuck"}'}
          - {value: 1, labels: '{alertname="GemelBinderDisconnected",site="west",node="cut"}'}
          - {value: 1, labels: '{alertname="GemelNodePluginDown",node="no-plugin"}'}
          - {value: 1, labels: '{alertname="GemelNodePluginDown",node="no-keeper"}'}

  - name: plans
    interval: 1m
    input_series:
      - {series: gemel_leader, values: 1x20}
      - {series: 'gemel_plan_ready{plan="blocked"}', values: 0x20}
      - {series: 'gemel_plan_ready{plan="held"}', values: 1x20}
      - {series: 'gemel_plan_automatic_ready{plan="held"}', values: 0x20}
      - {series: 'gemel_plan_ready{plan="fine"}', values: 1x18 0x1}
      - {series: 'gemel_plan_swapping{plan="stuck"}', values: 0x10 1x9}
      - {series: 'gemel_plan_swapping{plan="fine"}', values: 0x18 1x1}
      - {series: 'gemel_plan_last_automatic_timestamp_seconds{plan="moved"}', values: 600x20}
      - {series: 'gemel_plan_last_automatic_timestamp_seconds{plan="fine"}', values: -3600x20}
      - {series: 'gemel_plan_last_lost_writes{plan="lossy"}', values: 2x20}
      - {series: 'gemel_plan_last_swap_timestamp_seconds{plan="lossy"}', values: 0x20}
      - {series: 'gemel_plan_last_lost_writes{plan="fine"}', values: 2x20}
      - {series: 'gemel_plan_last_swap_timestamp_seconds{plan="fine"}', values: -86400x20}
      - {series: 'gemel_plan_damaged{plan="forced"}', values: 1x20}
      - {series: 'gemel_plan_damaged{plan="fine"}', values: 0x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="GemelPlanNotReady",plan="blocked"}'}
          - {value: 1, labels: '{alertname="GemelPlanNotReady",plan="held"}'}
          - {value: 1, labels: '{alertname="GemelSwapStuck",plan="stuck"}'}
          - {value: 1, labels: '{alertname="GemelFailedOver",plan="moved"}'}
          - {value: 1, labels: '{alertname="GemelWritesLost",plan="lossy"}'}
          - {value: 1, labels: '{alertname="GemelPlanDamaged",plan="forced"}'}

  - name: structures
    interval: 1m
    input_series:
      - {series: gemel_leader, values: 1x20}
      - {series: 'gemel_structure_lost{structure="gone"}', values: 1x20}
      - {series: 'gemel_structure_ready{structure="gone"}', values: 0x20}
      - {series: 'gemel_structure_lost{structure="stalled"}', values: 0x20}
      - {series: 'gemel_structure_ready{structure="stalled"}', values: 0x20}
      - {series: 'gemel_structure_protected{structure="alone"}', values: 0x20}
      - {series: 'gemel_structure_protected{structure="fine"}', values: 1x15 0x4}
      - {series: 'gemel_structure_info{structure="queue",type="List"}', values: 1x20}
      - {series: 'gemel_structure_size_bytes{structure="queue"}', values: 100x20}
      - {series: 'gemel_facility_used_bytes{structure="queue",site="east"}', values: 91x20}
      - {series: 'gemel_structure_info{structure="fine",type="Cache"}', values: 1x20}
      - {series: 'gemel_structure_size_bytes{structure="fine"}', values: 100x20}
      - {series: 'gemel_facility_used_bytes{structure="fine",site="east"}', values: 100x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="GemelStructureLost",structure="gone"}'}
          - {value: 1, labels: '{alertname="GemelStructureUnavailable",structure="stalled"}'}
          - {value: 1, labels: '{alertname="GemelStructureNotProtected",structure="alone"}'}
          - {value: 1, labels: '{alertname="GemelStructureNearlyFull",structure="queue"}'}

  - name: an operator in trouble
    interval: 1m
    input_series:
      - {series: gemel_leader, values: 1x15 0x4}
      - {series: gemel_api_write_failures_total, values: 0+2x20}
      - {series: 'gemel_object_unreadable{kind="SwapPlan",name="odd"}', values: 1x20}
      - {series: gemel_certificate_lifetime_seconds, values: 10000x20}
      - {series: gemel_authority_expiry_timestamp_seconds, values: 50000x20}
      - {series: 'gemel_certificate_expiry_timestamp_seconds{secret="old"}', values: 5000x20}
      - {series: 'gemel_certificate_expiry_timestamp_seconds{secret="fine"}', values: 8000x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="GemelNoLeader"}'}
          - {value: 1, labels: '{alertname="GemelApiWritesFailing"}'}
          - {value: 1, labels: '{alertname="GemelObjectUnreadable",kind="SwapPlan",name="odd"}'}
          - {value: 1, labels: '{alertname="GemelCertificateExpiring",secret="old"}'}

  - name: an authority that runs out is one alert, and not one for each certificate that ends with it
    interval: 1m
    input_series:
      - {series: 'gemel_leader{instance="a"}', values: 0x20}
      - {series: 'gemel_leader{instance="b"}', values: 1x20}
      - {series: gemel_api_write_failures_total, values: 0 3x19}
      - {series: gemel_certificate_lifetime_seconds, values: 31536000x20}
      - {series: gemel_authority_expiry_timestamp_seconds, values: 1000000x20}
      - {series: 'gemel_certificate_expiry_timestamp_seconds{secret="fine"}', values: 1000000x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="GemelAuthorityExpiring"}'}
