#!/bin/sh
# Copies the jars of a POM into a folder, which appears only when it is complete. Usage: fetch-jars.sh FOLDER POM NAME
set -eu
[ ! -d "$1" ] || exit 0
echo "The test harness is fetching $3 with Maven into $1" >&3
exec 3>&-

work=$(mktemp -d "$1.XXXXXX")
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
# Maven writes beside the POM.
cp "$2" "$work/pom.xml"
mvn --batch-mode --quiet --file "$work/pom.xml" \
  org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies \
  -DincludeScope=runtime -DoutputDirectory="$work/jars"
[ -d "$1" ] || mv "$work/jars" "$1"
