// The releases of releases.txt, as scripts/build-releases has built them.
#pragma once

#include <gtest/gtest.h>

#include <iosfwd>
#include <string>
#include <vector>

namespace varve::test {

struct Release {
  /// Holds the program, the client library and include/. Throws if the release is not built.
  [[nodiscard]] std::string folder() const;
  [[nodiscard]] std::string program() const { return folder() + "/varve"; }

  std::string version;
  std::string commit;
};

/// Prints the version, with underscores for dots so that it can be part of a test's name.
std::ostream& operator<<(std::ostream& stream, const Release& release);

[[nodiscard]] std::vector<Release> releases();

/// Runs once for each release, when its suite is named in FOR_EACH_RELEASE.
class ReleaseTest : public ::testing::TestWithParam<Release> {
 protected:
  std::string released = GetParam().program();
};

#define FOR_EACH_RELEASE(suite)                                             \
  INSTANTIATE_TEST_SUITE_P(Release, suite, ::testing::ValuesIn(releases()), \
                           ::testing::PrintToStringParamName())

}  // namespace varve::test
