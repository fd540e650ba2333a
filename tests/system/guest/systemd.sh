# shellcheck shell=dash
# For the scripts that run under systemd. Sourced by them.

# What installing the package does, and a real file system for the stores.
install_package() {
  echo 'root:x:0:0::/:/bin/sh' >/etc/passwd
  echo 'root:x:0:' >/etc/group
  systemd-sysusers
  mkdir -p /etc/varve /var/lib/varve
  mkfs.ext4 -q /dev/vda
  mount -t ext4 /dev/vda /var/lib/varve
}

# Runs `SCRIPT verify` when all file systems have been unmounted.
verify_at_power_off() {
  cat >/etc/systemd/system/verify.service <<UNIT
[Unit]
DefaultDependencies=no
After=shutdown.target umount.target
Before=final.target

[Service]
Type=oneshot
ExecStart=/run-script $1 verify
StandardOutput=tty
UNIT
  mkdir /etc/systemd/system/final.target.wants
  ln -s ../verify.service /etc/systemd/system/final.target.wants/
}
