#!/bin/sh
# Installs Debian packages without starting their services. Usage: install-packages.sh POLICY_FILE PACKAGE...
set -eu
policy=$1
shift

installed() {
  [ "$(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null)" = installed ]
}

# Checked here, under the lock: whoever held it before may have installed the same packages.
missing=
for package; do
  installed "$package" || missing="$missing $package"
done
[ -n "$missing" ] || exit 0
echo "The test harness is installing Debian packages:$missing" >&3
exec 3>&-

# Status 101 forbids starting a service. An administrator's own policy is put back afterwards.
saved=$policy.before-patchbus
if [ -e "$policy" ] && ! grep -q patchbus "$policy"; then mv "$policy" "$saved"; fi
trap 'if [ -e "$saved" ]; then mv "$saved" "$policy"; else rm -f "$policy"; fi' EXIT
trap 'exit 1' HUP INT TERM
printf '#!/bin/sh\n# Written by the patchbus test harness for the length of one install.\nexit 101\n' >"$policy"
chmod 755 "$policy"

had_erlang=false
if installed erlang-base; then had_erlang=true; fi

export DEBIAN_FRONTEND=noninteractive
# One unreachable source fails the update, yet the others may well have the packages.
apt-get update || true
apt-get install -y --no-install-recommends -o DPkg::Lock::Timeout=600 $missing

# The packages also enable their services, which would start at the next boot.
for package in $missing; do
  case $package in
    mosquitto | rabbitmq-server) update-rc.d "$package" disable || true ;;
  esac
done
if ! $had_erlang && installed erlang-base; then systemctl disable epmd.socket epmd.service || true; fi
