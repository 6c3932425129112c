# shellcheck shell=sh
# What init/run, tests/run and the benchmark need to set a machine up.
# Source it from the top of the checkout.

PATH=$PATH:/usr/local/sbin:/usr/sbin:/sbin
VENV=$PWD/.venv
# An installed package has bytecode. Without it, every start is slower and takes more memory.
unset PYTHONDONTWRITEBYTECODE

say() {
    printf '%s: %s\n' "$0" "$*" >&2
}

die() {
    say "$@"
    exit 1
}

is_root() {
    [ "$(id -u)" = 0 ]
}

# Debian's packages enable and start their services through these four programs. The stand-ins
# record each service as disabled, which also keeps a later upgrade from enabling it.
write_stand_ins() {
    cat > "$1/stand-in" <<'END'
#!/bin/sh
for word; do
    shift
    case ${0##*/}:$word in
        deb-systemd-helper:enable) word=update-state ;;
        update-rc.d:defaults) word=defaults-disabled ;;
    esac
    set -- "$@" "$word"
done
case ${0##*/} in
    deb-systemd-helper | update-rc.d) PATH=${PATH#*"${0%/*}":} exec "${0##*/}" "$@" ;;
esac
END
    chmod 755 "$1/stand-in"
    for program in deb-systemd-helper update-rc.d deb-systemd-invoke invoke-rc.d; do
        ln -s stand-in "$1/$program"
    done
}

install_without_services() (
    # Not in /tmp, which may forbid running them.
    stand_ins=$(mktemp -d /var/lib/no-services.XXXXXX) || exit
    trap 'rm -rf "$stand_ins"' EXIT
    trap 'exit 130' HUP INT TERM
    write_stand_ins "$stand_ins"
    export DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1
    apt-get -qq update || say "going on with the package lists as they are"
    apt-get -qq install --no-install-recommends --no-remove -o DPkg::Lock::Timeout=300 \
        -o Dpkg::Use-Pty=0 -o "DPkg::Path=$stand_ins:/usr/sbin:/usr/bin:/sbin:/bin" "$@" \
        < /dev/null > /dev/null
)

# Names and installs those of the Debian packages that are missing.
need_packages() {
    if ! command -v apt-get > /dev/null; then
        say "there is no apt here, so see to it that you have the likes of: $*"
        return
    fi
    missing=
    for package; do
        dpkg-query -W -f '${db:Status-Status}\n' "$package" 2> /dev/null | grep -qx installed ||
            missing="$missing $package"
    done
    [ -n "$missing" ] || return 0
    if ! is_root; then
        say "without root, these stay missing:$missing"
        return
    fi
    say "installing, without enabling or starting any service:$missing"
    # shellcheck disable=SC2086
    install_without_services $missing || die "apt could not install them; see its message above"
}

# Makes .venv, with the checkout and the given extras (such as `test,lint`, or "") installed in it.
need_venv() (
    # Two runs at once would take each other's half-made environment for a broken one.
    exec 9< .
    ! command -v flock > /dev/null || flock 9
    stamp="$PWD $(cksum < pyproject.toml)"
    if grep -qsxF "$stamp $1" "$VENV/installed" &&
        "$VENV/bin/python" -Ic 'import configobj' 2> /dev/null; then
        return
    fi
    if ! "$VENV/bin/python" -m pip --version > /dev/null 2>&1; then
        say "making a virtual environment in $VENV"
        python=/usr/bin/python3
        [ -x $python ] || python=python3
        $python -m venv --clear "$VENV" || die "$python made none; install its venv module"
    fi
    say "installing sshdfilter${1:+[$1]} and its Python packages there"
    "$VENV/bin/python" -m pip install --quiet --disable-pip-version-check -e ".${1:+[$1]}" >&2 ||
        die "pip could not install them; see its message above"
    printf '%s\n' "$stamp " "$stamp $1" > "$VENV/installed"
)
