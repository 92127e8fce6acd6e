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
        expr: diprober_problem{kind=~"empty|stale|clock|coverage|disk|file"} == 1
        for: 1h
        labels: {severity: critical}
        annotations:
          summary: 'The authority has no current vote from {{ $labels.instance }}, or will lose it ({{ $labels.kind }}).'
      - alert: DiProberVoteUnsound
        expr: diprober_problem{kind=~"class|bounds|failing"} == 1
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: 'The vote from {{ $labels.instance }} rests on too little ({{ $labels.kind }}).'
