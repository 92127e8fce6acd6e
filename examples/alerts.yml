# Prometheus alert rules for a scanner with scanner.metrics_port. Name its scrape job "diprober".
# `diprober status --config FILE` gives each problem in words, and docs/service.md explains the kinds.
groups:
  - name: diprober
    rules:
      - alert: DiProberDown
        expr: up{job="diprober"} == 0 or absent(up{job="diprober"})
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: The scanner does not answer. Authorities drop its file after three days.
      - alert: DiProberVoteAtRisk
        expr: diprober_problem{kind=~"empty|stale|clock|disk|file"} == 1
        # The first file is written an hour after the first start.
        for: 2h
        labels: {severity: critical}
        annotations:
          summary: 'The authority has no current vote from {{ $labels.instance }}, or will lose it ({{ $labels.kind }}).'
      - alert: DiProberVoteWithheld
        # No authority reads the file during the first pass, when low coverage is normal.
        expr: diprober_problem{kind="coverage"} == 1 unless ignoring(kind) diprober_problem{kind="first-pass"} == 1
        for: 1h
        labels: {severity: critical}
        annotations:
          summary: 'Under 60% of the relays have a value, so the file from {{ $labels.instance }} is not voted on.'
      - alert: DiProberFirstPassSlow
        # It takes two to three weeks on the default budget.
        expr: diprober_problem{kind="first-pass"} == 1
        for: 21d
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} has still not reached every relay.'
      - alert: DiProberVoteUnsound
        expr: diprober_problem{kind=~"class|bounds|failing"} == 1
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: 'The vote from {{ $labels.instance }} rests on too little ({{ $labels.kind }}).'
