#pragma once

namespace nlident {

// Lets a long task be stopped.
class Watch {
 public:
  // Throws if the kernel is to stop. Cheap enough to call every few microseconds.
  virtual void check() = 0;

 protected:
  ~Watch() = default;
};

}  // namespace nlident
