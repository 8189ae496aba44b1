#!/usr/bin/env bash
# Installs the committed tree from a wheel, an sdist and a git URL, and runs the demo from each:
# outside the checkout, read-only, with no extra, and as an ordinary user.
# Usage: install.sh PYTHON_WITH_BUILD
set -euo pipefail
python=$(realpath -s "$1")
work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT
chmod 755 "$work"
git clone -q . "$work/source"
cd "$work"
"$python" -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }

# Root's own interpreter may be out of other users' reach, so the system's one is used then.
base=$python
as_user=()
if [ "$(id -u)" = 0 ]; then
  base=/usr/bin/python3
  as_user=(setpriv --reuid 65534 --regid 65534 --clear-groups)
fi

for origin in dist/*.whl dist/*.tar.gz "git+file://$work/source"; do
  echo "== ${origin##*/}"
  "$base" -m venv --without-pip install
  "$python" -m pip --python install/bin/python install -q "$origin"
  chmod -R a-w install
  "${as_user[@]}" env HOME=/nonexistent install/bin/grainprint demo | tail -n 3
  chmod -R u+w install
  rm -rf install
done
