# Access logs. /usr/share/doc/ringroad/docs/logging.md lists the fields.
logging:
  formats:
    - name: short
      format: '%<cqtq> %<chi> %<cqhm> %<cquuc> %<pssc> %<pscl> %<crc> %<ttms>'
  logs:
    - {filename: access, format: short, rolling_enabled: both, rolling_size_mb: 100}
