app_name: spridge_exp
header: Ridge regression with learned spatial priors.
footer: Hydra's own flags, such as --cfg job and --config-dir, are under --hydra-help.
template: |
  ${hydra.help.header}

  python -m spridge_exp [KEY=VALUE ...]         one run
  python -m spridge_exp KEY=A,B,C ... -m        a sweep, such as prior=car n=50,200,800 -m
  python -m spridge_exp ui                      browse the runs in MLflow
  python -m spridge_exp resume DIR              run the jobs of DIR that did not succeed
  python -m spridge_exp report DIR              report and log what DIR holds
  python -m spridge_exp repeat CONFIG           run a job again, from its config.yaml or run id
  python -m spridge_exp predict MODEL INPUT     apply a saved model to new files
  python -m spridge_exp plugins                 list the priors, fitters and sources, with their settings

  == Groups (GROUP=OPTION) ==
  Priors add, as in prior=matern+diagonal.
  $APP_CONFIG_GROUPS
  == Settings (KEY=VALUE) ==
  $CONFIG
  ${hydra.help.footer}
