# Alertmanager lists the alerts and tells nobody. To be told, give the receiver email_configs or webhook_configs.
route:
  receiver: nobody
receivers:
  - name: nobody
