// Programs that were compiled against a release's header, with its client library and today's.

#include <deque>

#include "tests/compat/release.h"
#include "tests/support/site.h"

namespace varve::test {
namespace {

/// Servers of the given programs, each with a volume "disk".
struct Servers {
  explicit Servers(const Arguments& programs) {
    for (const std::string& program : programs) {
      Site& site = sites.emplace_back("64M", program);
      site.serve({"--create", "disk:1M"});
      uris.push_back(site.server->uri("disk"));
    }
  }

  std::deque<Site> sites;
  Arguments uris;
};

/// The command that runs `program` with the library in `folder`. Checks that it gets that one.
Arguments with_library(const std::string& folder, const std::string& program) {
  const Arguments environment{"env", "LD_LIBRARY_PATH=" + folder};
  const std::string loaded = must_run(environment + Arguments{"ldd", program});
  EXPECT_NE(loaded.find(folder + "/libvarve-client"), std::string::npos) << loaded;
  return environment + Arguments{program};
}

std::string make_every_call(const Arguments& client, const std::string& server) {
  const Servers servers({server, server});
  std::string out = must_run(client + servers.uris);
  EXPECT_EQ(servers.sites[0].read("disk@hce").substr(0, 4), std::string("a\0c\0", 4));
  EXPECT_EQ(servers.sites[1].read("disk@hce").substr(0, 4), "unit");
  return out;
}

class ReleasedLibraryTest : public ReleaseTest {
 protected:
  std::string today = varve_program();
  std::string release = GetParam().folder();
};

TEST_P(ReleasedLibraryTest, EveryCallGivesTheSameWithEitherHeaderLibraryAndServer) {
  const ScratchDir scratch;
  const std::string program = scratch.path("every-call");
  must_run({VARVE_COMPILER, "-std=c++20", "-I", release + "/include",
            source_path("tests/support/programs/every_call.cpp"), "-L", release, "-lvarve-client",
            "-o", program});
  const std::string expected = make_every_call(with_library(release, program), released);
  EXPECT_EQ(make_every_call(with_library(release, program), today), expected);
  EXPECT_EQ(make_every_call(with_library(VARVE_LIBRARY_DIR, program), today), expected);
  EXPECT_EQ(make_every_call(with_library(VARVE_LIBRARY_DIR, program), released), expected);
  EXPECT_EQ(make_every_call({today + "-every-call"}, today), expected);
}

TEST_P(ReleasedLibraryTest, TheReleasedClientGoesOnWithEitherLibraryOnServersOfBoth) {
  const Servers servers({today, released, today});
  const auto sync_twice = [&](const std::string& library) {
    return must_run(with_library(library, release + "/varve-bank") + Arguments{"2"} + servers.uris);
  };
  // It prints the number of transfers that it finds, and the number after each sync.
  EXPECT_EQ(sync_twice(release), "0\n5\n10\n");
  EXPECT_EQ(sync_twice(VARVE_LIBRARY_DIR), "10\n15\n20\n");
  servers.sites[0].server->kill();
  servers.sites[0].server->start();
  EXPECT_EQ(sync_twice(release), "20\n25\n30\n");
  for (const Site& site : servers.sites) {
    EXPECT_EQ(site.read("disk@hce").substr(0, 16), std::string("LEDGER!\0\x1e", 9) + zeroes(7));
  }
}

FOR_EACH_RELEASE(ReleasedLibraryTest);

}  // namespace
}  // namespace varve::test
