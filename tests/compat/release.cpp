#include "tests/compat/release.h"

#include <algorithm>
#include <ostream>
#include <sstream>
#include <stdexcept>

#include "tests/support/scratch_dir.h"

namespace varve::test {

std::string Release::folder() const {
  std::string path = source_path(".cache/releases/" + commit);
  if (!file_exists(path)) {
    throw std::runtime_error("release " + version + " is not built; run scripts/build-releases");
  }
  return path;
}

std::ostream& operator<<(std::ostream& stream, const Release& release) {
  std::string name = release.version;
  std::ranges::replace(name, '.', '_');
  return stream << name;
}

std::vector<Release> releases() {
  std::istringstream lines(read_file(source_path("tests/compat/releases.txt")));
  std::vector<Release> all;
  for (std::string line; std::getline(lines, line);) {
    if (line.empty() || line.starts_with('#')) continue;
    Release& release = all.emplace_back();
    std::istringstream(line) >> release.version >> release.commit;
  }
  return all;
}

}  // namespace varve::test
