# `make demo [FILE=path]` and `make test` install what they need, and use sudo where they need root.
# docs/development.md describes the other targets.

# FILE reaches the shell through the environment, so that any name stays one word.
override FILE := $(value FILE)
export FILE

export PATH := $(PATH):/usr/sbin:/sbin
AS_ROOT := $(if $(filter 0,$(shell id -u)),,$(shell command -v sudo))
# Cargo builds as the caller, and runs each test binary as root.
HOST := $(shell rustc -vV 2>/dev/null | sed -n 's/^host: //p' | tr a-z- A-Z_)
CARGO := $(if $(AS_ROOT),CARGO_TARGET_$(HOST)_RUNNER='$(AS_ROOT) -E') cargo
TARGET := $(or $(CARGO_TARGET_DIR),target)/release
# The tests have a profile of their own, which is quicker to build.
QUICK := --profile quick --locked
STOCK := $(dir $(TARGET))quick/stock
KEEPALIVED := $(dir $(STOCK))keepalived
S3_CLIENTS := $(dir $(STOCK))s3-clients
PACKAGES_FOR_TESTS := $(dir $(STOCK))debs
S3_SCRIPTS := $(wildcard cli/tests/e2e/origin/s3_*.py)
# Tests often wait for timers, so more of them run than there are processors. .config/nextest.toml has their budgets.
NEXTEST := SPIRAL_PACKAGES=$(abspath $(PACKAGES_FOR_TESTS)) $(CARGO) nextest run --cargo-profile quick --locked \
    --test-threads $$(($$(nproc) + 2))
# With fewer targets, Cargo would build the dependencies again with other features, and leave the shim out.
ALL_TARGETS := --lib --bins --tests --examples

# The releases against which `make compatibility` tests, each with its commit.
RELEASES := 0.1.0=7d3eb6b 0.2.0=a968c60

.PHONY: build ebpf deb static-agent demo installed-demo test test-full test-programs check lint compatibility bench soak simulate mutations chaos tree fuzz

build:
	@deploy/install-packages build
	cargo build --release --locked

# The object files are in git, so that building Spiral needs no compiler for eBPF.
EBPF_SOURCES := $(wildcard redirector/src/*/program.c lab/src/*/program.c)
EBPF_HEADER := common/sys/src/bpf.h
COMPILE_EBPF = clang -target bpfel -O2 -g -fdebug-prefix-map=$(CURDIR)=. -Wall -Wextra -Werror -I$(dir $(EBPF_HEADER)) \
    -idirafter /usr/include/$(shell cc -print-multiarch) -DSOURCE_DIGEST="\"$$(sha256sum <$$source | cut -c-64)\"" $$source
ebpf:
	@deploy/install-packages check
	set -e; for source in $(EBPF_SOURCES); do $(COMPILE_EBPF) -c -o $${source%.c}.o; done

deb: build
	@deploy/install-packages deb
	deploy/make-debs $(TARGET) $(TARGET)/../deb

static-agent:
	@deploy/install-packages build
	RUSTFLAGS=-Ctarget-feature=+crt-static cargo build --profile appliance --locked -p nad-agent --target host-tuple
	@ls -l $(TARGET)/../*/appliance/nad-agent

demo:
	@deploy/install-packages lab
	cargo build --release --locked
	$(AS_ROOT) $(TARGET)/spiral demo $${FILE:+-- "$$FILE"}

test: lint test-programs
	$(S3_CLIENTS)/bin/ruff check --no-cache $(S3_SCRIPTS)
	$(S3_CLIENTS)/bin/mypy --cache-dir $(S3_CLIENTS)/mypy --ignore-missing-imports --follow-imports skip --check-untyped-defs $(S3_SCRIPTS)
	$(NEXTEST) $(ALL_TARGETS)
	cargo test $(QUICK) --doc

# All that `make test` leaves out.
test-full: test-programs
	$(NEXTEST) $(ALL_TARGETS) --ignore-default-filter --filterset 'not default()'
	$(MAKE) compatibility
	$(MAKE) mutations

test-programs: $(STOCK) $(KEEPALIVED) $(S3_CLIENTS)/installed
	@deploy/install-packages test
	cargo build $(QUICK) $(ALL_TARGETS)
	rm -rf $(PACKAGES_FOR_TESTS)
	deploy/make-debs $(dir $(STOCK)) $(PACKAGES_FOR_TESTS)

# All that needs no root.
check: lint
	cargo test $(QUICK) --no-fail-fast --lib --bins --test formats --test store --test manual
	cargo test $(QUICK) --doc

# With the examples, the dependencies have the features that Clippy has just checked them with.
DOCUMENTED := --all-features --lib --bin spiral --bin spiral-bench --examples
lint:
	@deploy/install-packages check
	cargo fmt --all --check
	cargo clippy $(QUICK) --all-targets --all-features -- -D warnings
	RUSTDOCFLAGS=-Dwarnings cargo doc $(QUICK) --no-deps --document-private-items $(DOCUMENTED)
	clang-format --dry-run -Werror $(EBPF_SOURCES) $(EBPF_HEADER)
	set -e; for source in $(EBPF_SOURCES); do $(COMPILE_EBPF) --analyze -Xanalyzer -analyzer-werror -o /dev/null; done
	shellcheck .ci/run deploy/install-packages deploy/make-debs deploy/raise-sysctl deploy/debian/p* \
	    lab/build-release lab/kernel-guest lab/mutations lab/systemd-host lab/unpack-packages \
	    cli/tests/e2e/nfs/ordinary_work.sh

bench: target/peers target/peers/conda
bench soak: build
	@deploy/install-packages test
	$(AS_ROOT) $(TARGET)/spiral-bench $@ $(ARGS)

# Servers that installing would start: those for the tests, and those for the benchmarks.
$(STOCK): PACKAGES := nginx apache2-bin prometheus nfs-ganesha nfs-ganesha-vfs
target/peers: PACKAGES := nginx haproxy nfs-ganesha nfs-ganesha-vfs nbdkit wrk
$(KEEPALIVED): PACKAGES := keepalived
$(STOCK) $(KEEPALIVED) target/peers:
	@deploy/install-packages test
	$(AS_ROOT) apt-get -qq update
	lab/unpack-packages $@.new $(PACKAGES)
	mv $@.new $@

# Debian has neither SeaweedFS nor s5cmd.
target/peers/conda: | target/peers
	if command -v micromamba >/dev/null; then micromamba create -qy -p $(abspath $@) -c conda-forge seaweedfs s5cmd; \
	    else echo "The experiments s3 and uploads need micromamba, to install their peers." >&2; fi

$(S3_CLIENTS)/installed: cli/tests/s3-clients.txt
	@deploy/install-packages test
	python3 -m venv --clear $(S3_CLIENTS)
	$(S3_CLIENTS)/bin/pip install --quiet --disable-pip-version-check --no-compile --only-binary :all: -r $<
	touch $@

simulate:
	@deploy/install-packages build
	SPIRAL_SEEDS=$(or $(SEEDS),100000) cargo test $(QUICK) -p spiral-simulation -- --nocapture

mutations:
	@deploy/install-packages build
	lab/mutations target/mutations

chaos: $(STOCK)
	@deploy/install-packages test
	cargo build $(QUICK) --lib --bins
	SPIRAL_HISTORIES=$(or $(HISTORIES),500) $(CARGO) test $(QUICK) --test e2e chaos -- --nocapture

installed-demo:
	@deploy/install-packages lab
	set -e; root=$$(mktemp -d); trap 'rm -rf "$$root"' EXIT; chmod 755 "$$root"; cd "$$root"; \
	    cargo install --locked --git 'file://$(CURDIR)' --root . spiral; $(AS_ROOT) bin/spiral demo

compatibility:
	@deploy/install-packages test
	lab/build-release $(dir $(STOCK))released $(RELEASES)
	cargo build $(QUICK) --features spiral/compatibility $(ALL_TARGETS)
	set -e; for release in $(RELEASES); do \
	    SPIRAL_RELEASE=$${release%=*} $(NEXTEST) $(ALL_TARGETS) --features spiral/compatibility \
	        --ignore-default-filter --filterset 'test(/^compatibility::/)'; \
	done

tree:
	@deploy/install-packages test
	SPIRAL_TREE_FILES=5000 $(CARGO) test $(QUICK) --test e2e linux_works

# libFuzzer, with the coverage flags that stable Rust accepts. Findings land in target/fuzz.
COVERAGE := level=4 inline-8bit-counters pc-table trace-compares
fuzz:
	@deploy/install-packages test
	RUSTFLAGS='--cfg fuzzing -Cpasses=sancov-module $(COVERAGE:%=-Cllvm-args=-sanitizer-coverage-%)' \
	    cargo build $(QUICK) -p spiral-fuzz --all-features --target host-tuple --target-dir target/fuzz
	set -e; cd target/fuzz; for parser in $(or $(PARSERS),nbd tunnel control packet rpc compound request conditions records body); do \
	    mkdir -p corpus/$$parser; \
	    ./*/quick/fuzz-$$parser -max_total_time=$(or $(SECONDS),300) -use_value_profile=1 corpus/$$parser; \
	done
