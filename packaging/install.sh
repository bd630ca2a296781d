#!/bin/sh
# Installs or upgrades hookspool under /usr/local, on any Linux with systemd. The config and the queue are kept.
set -eu
cd "$(dirname "$0")"

if [ "$(id -u)" != 0 ]; then
    echo "install.sh: run this as root; bin/hookspool works as it is for any user" >&2
    exit 77
fi
prefix=/usr/local

find bin share -type f | while read -r file; do
    case $file in bin/*) mode=755 ;; *) mode=644 ;; esac
    install -D -m $mode "$file" "$prefix/$file"
done
mkdir -p "$prefix/lib/systemd/system"
for unit in hookspool.service hookspool.socket hookspool-admin.socket; do
    sed "s|/usr/bin/|$prefix/bin/|" "systemd/$unit" >"$prefix/lib/systemd/system/$unit"
done
install -D -m 644 systemd/sysusers.conf /etc/sysusers.d/hookspool.conf
install -D -m 644 systemd/tmpfiles.conf /etc/tmpfiles.d/hookspool.conf
[ -e /etc/hookspool/config.toml ] || install -D -m 644 config.toml /etc/hookspool/config.toml
systemd-sysusers hookspool.conf
systemd-tmpfiles --create hookspool.conf

systemctl --quiet enable hookspool.service
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload
    systemctl restart hookspool.service
fi
echo "Installed. Edit /etc/hookspool/config.toml, and then run: systemctl reload hookspool"
