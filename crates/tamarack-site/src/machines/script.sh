#!/bin/sh
# Made by `tamarack setup`, for the machine @@NAME@@. Run it there as root. It holds secrets, and is safe to run again.
# With the argument `secrets` it writes only those, which the daemons load as they run.
set -eu

fail() {
  echo "error: $1; nothing was changed" >&2
  exit 1
}

# Writes the text $4 to the file $1, which has the owner $2 and the mode $3.
write() {
  install -o "$2" -m "$3" /dev/null "$1.new"
  printf %s "$4" >"$1.new"
  mv "$1.new" "$1"
}

write_secrets() {
@@SECRETS@@
  sync -f /etc/tamarack
}

# An earlier release ran the coordinator as a unit of its own, which holds the ports and the directory that the rack's process needs.
remove_coordinator_unit() {
  coordinator=@@COORDINATOR@@
  [ -e "/etc/tamarack/$coordinator.toml" ] || return 0
  if [ -e /etc/systemd/system/tamarack-coordinator@.service ]; then
    systemctl stop "tamarack-coordinator@$coordinator"
    systemctl disable "tamarack-coordinator@$coordinator"
  fi
  rm -f /etc/systemd/system/tamarack-coordinator@.service "/etc/tamarack/$coordinator.toml"
}

# Whether the directory $1, of all those that follow, looks like a mount point whose disk is missing.
is_bare() {
  folder=$1
  shift
  if [ -e "$folder/identity.json" ] || mountpoint -q "$folder/"; then return 1; fi
  if findmnt --fstab --mountpoint "$folder" >/dev/null 2>&1; then return 0; fi
  for other in "$@"; do
    if mountpoint -q "$other/"; then return 0; fi
  done
  # At a first run, folders on one disk are a trial. Later, they are what is left when the disks have dropped out.
  [ -e /etc/tamarack/@@NAME@@.toml ] && [ "$(stat -L -c %d / "$@" | grep -cx "$(stat -L -c %d "$folder")")" -gt 1 ]
}

# Whether the settings that are there list a disk beyond the arguments, which are quoted as in TOML.
has_other_disks() {
  [ -e /etc/tamarack/@@NAME@@.toml ] || return 1
  # An editor may have saved the file with a byte-order mark, or as UTF-16.
  listed=$(tr -d '\000' </etc/tamarack/@@NAME@@.toml |
    LC_ALL=C awk '/^[^#=a-z]*data[^=a-z]*=/ { on = 1 } on { print } on && /\][ \t\r]*(#.*)?$/ { exit }')
  for disk in "$@"; do
    case $listed in *"$disk"*) listed=${listed%%"$disk"*}${listed#*"$disk"} ;; esac
  done
  case $listed in *[\"\']/*) return 0 ;; *) return 1 ;; esac
}

set_up() {
  if has_other_disks @@DISKS_AS_TOML@@; then
    fail "/etc/tamarack/@@NAME@@.toml lists disks that this script would drop; add each as @@NAME@@=DIR to the --data of tamarack setup"
  fi
  [ -x /usr/local/bin/tamarack ] || fail "put the tamarack binary in /usr/local/bin first"
  for disk in "$@"; do
    [ -d "$disk" ] || fail "there is no directory $disk; mount its disk first"
    if [ ! -e "$disk/identity.json" ] && [ -n "$(find "$disk/" -mindepth 1 -maxdepth 1 ! -name lost+found ! -name '.*')" ]; then
      fail "$disk has files that are not Tamarack's; choose an empty directory"
    fi
  done
  id tamarack >/dev/null 2>&1 || useradd --system --no-create-home --shell /usr/sbin/nologin tamarack
  for disk in "$@"; do
    if is_bare "$disk" "$@"; then
      echo "warning: $disk is empty and no disk is mounted on it, so it is left alone; to use it, run: chown tamarack: $disk" >&2
    else
      chown tamarack: "$disk"
    fi
  done
  remove_coordinator_unit
  install -d -m 755 /etc/tamarack /etc/tamarack/offline /etc/tamarack/secrets /etc/systemd/system
@@SETTINGS@@
  write_secrets
  systemctl daemon-reload
  systemctl enable @@UNIT@@
  if ! systemctl restart @@UNIT@@; then
    echo "error: @@UNIT@@ did not start; to see why, run: journalctl -u @@UNIT@@" >&2
    exit 1
  fi
  echo "started @@UNIT@@"
}

[ "$(id -u)" = 0 ] || fail "run this as root"
case "$*" in
  "") set_up @@DISKS@@ </dev/null ;;
  secrets)
    [ -e /etc/tamarack/@@NAME@@.toml ] || fail "this machine has not been set up as @@NAME@@"
    write_secrets </dev/null
    echo "wrote the secrets of @@NAME@@"
    ;;
  *) fail "the only argument is the word secrets" ;;
esac
